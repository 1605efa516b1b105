//! The only place that knows bincode. It decodes from slices alone, where a claimed length is
//! checked against the bytes that are there before anything is allocated.

use bincode::Options;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::log::MAX_RECORD_BYTES;

fn options() -> impl Options {
    bincode::DefaultOptions::new().with_little_endian().with_varint_encoding()
}

/// Appends `value` to `out`.
pub(crate) fn encode<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) {
    options().serialize_into(out, value).expect("plain data always encodes into a vector");
}

/// Decodes one value from all of `bytes`.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    options()
        .with_limit(MAX_RECORD_BYTES as u64)
        .deserialize(bytes)
        .map_err(|error| error.to_string())
}

/// Whether decoding failed on a variant beyond an enum's last, which is how the format grows. serde
/// and bincode tell that only in words.
pub(crate) fn is_unknown_variant(reason: &str) -> bool {
    reason.starts_with("invalid value: integer") && reason.contains("expected variant index")
}

/// Decodes values that follow one another.
pub(crate) struct Decoder<'a> {
    rest: &'a [u8],
}

impl<'a> Decoder<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes }
    }

    pub fn next<T: DeserializeOwned>(&mut self) -> Result<T, String> {
        self.decode().map_err(|error| error.to_string())
    }

    #[inline]
    fn decode<T: DeserializeOwned>(&mut self) -> bincode::Result<T> {
        // The record is the limit: no value can take or claim more than is left of it.
        T::deserialize(&mut bincode::Deserializer::with_bincode_read(self, options()))
    }

    /// Decodes values until no bytes are left.
    pub fn rest<T: DeserializeOwned>(mut self) -> Result<Vec<T>, String> {
        let mut values = Vec::with_capacity(4);
        while !self.rest.is_empty() {
            // Converting the result first would copy each value once more.
            match self.decode() {
                Ok(value) => values.push(value),
                Err(error) => return Err(error.to_string()),
            }
        }
        Ok(values)
    }

    #[inline]
    fn take(&mut self, count: usize) -> bincode::Result<&'a [u8]> {
        let taken = self.rest.split_off(..count);
        taken.ok_or_else(|| std::io::Error::from(std::io::ErrorKind::UnexpectedEof).into())
    }
}

impl std::io::Read for Decoder<'_> {
    fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
        self.rest.read(out)
    }

    #[inline]
    fn read_exact(&mut self, out: &mut [u8]) -> std::io::Result<()> {
        self.rest.read_exact(out)
    }
}

// bincode's own slice reader does not tell how far it got.
impl<'a> bincode::BincodeRead<'a> for &mut Decoder<'a> {
    fn forward_read_str<V: serde::de::Visitor<'a>>(
        &mut self,
        length: usize,
        visitor: V,
    ) -> bincode::Result<V::Value> {
        let text = simdutf8::basic::from_utf8(self.take(length)?);
        visitor.visit_borrowed_str(text.map_err(<bincode::Error as serde::de::Error>::custom)?)
    }

    fn get_byte_buffer(&mut self, length: usize) -> bincode::Result<Vec<u8>> {
        self.take(length).map(<[u8]>::to_vec)
    }

    fn forward_read_bytes<V: serde::de::Visitor<'a>>(
        &mut self,
        length: usize,
        visitor: V,
    ) -> bincode::Result<V::Value> {
        visitor.visit_borrowed_bytes(self.take(length)?)
    }
}
