//! Writing a value as JSON, within a size and a depth.
//!
//! The text is what serde_json would write. Its own writer looks at strings a byte at a time, which
//! came to a fifth of an agent's turn; this one passes over plain text in blocks.

use std::cell::Cell;

use serde::Serialize;
use serde::ser::{self, Error as _};
use serde_json::{Error, Result};

use super::scan::{depth_of, is_plain, plain_length};

const LARGEST_SPARE_BYTES: usize = 64 << 10;
/// serde_json passes raw values, and numbers of any length, as structs named like this.
const RAW_STRUCT_PREFIX: &str = "$serde_json::";

thread_local! {
    /// Growing a new buffer for each value would cost as much as writing it.
    static SPARE: Cell<String> = const { Cell::new(String::new()) };
}

pub(crate) struct JsonWriter {
    /// All that was written, unless that passed the size.
    pub text: String,
    pub deepest: u64,
    /// Text past the size is only counted, so that an error can name the full size.
    dropped_bytes: u64,
    depth: u64,
    most_bytes: u64,
    most_depth: u64,
    place: Place,
}

/// What the next value is written as.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Value,
    Key,
    Raw,
}

impl JsonWriter {
    pub fn new(most_bytes: u64, most_depth: u64) -> Self {
        let (text, place) = (SPARE.try_with(Cell::take).unwrap_or_default(), Place::Value);
        Self { text, deepest: 0, dropped_bytes: 0, depth: 0, most_bytes, most_depth, place }
    }

    pub fn bytes(&self) -> u64 {
        self.dropped_bytes + self.text.len() as u64
    }

    /// Every value comes through here. Punctuation and the names of fields need not.
    #[inline]
    fn push(&mut self, text: &str) {
        let bytes = (self.text.len() + text.len()) as u64;
        if bytes <= self.most_bytes {
            self.text.push_str(text);
        } else {
            self.dropped_bytes += bytes;
            self.text.clear();
        }
    }

    fn string(&mut self, text: &str) {
        self.text.push('"');
        if is_plain(text.as_bytes()) {
            self.push(text)
        } else {
            self.push_escaped(text)
        }
        self.text.push('"');
    }

    fn push_escaped(&mut self, mut text: &str) {
        loop {
            let (plain, rest) = text.split_at(plain_length(text.as_bytes()));
            self.push(plain);
            let Some(byte) = rest.bytes().next() else { return };
            self.escape(byte);
            text = &rest[1..];
        }
    }

    fn escape(&mut self, byte: u8) {
        match byte {
            b'"' => self.push("\\\""),
            b'\\' => self.push("\\\\"),
            b'\n' => self.push("\\n"),
            b'\r' => self.push("\\r"),
            b'\t' => self.push("\\t"),
            0x08 => self.push("\\b"),
            0x0c => self.push("\\f"),
            _ => self.push(&format!("\\u{byte:04x}")),
        }
    }

    /// A number or a boolean.
    fn bare(&mut self, text: &str) -> Result<()> {
        if self.place == Place::Key {
            self.string(text)
        } else {
            self.push(text)
        }
        Ok(())
    }

    fn integer(&mut self, value: impl itoa::Integer) -> Result<()> {
        self.bare(itoa::Buffer::new().format(value))
    }

    fn float(&mut self, value: impl Serialize) -> Result<()> {
        let mut room = std::io::Cursor::new([0; 32]);
        serde_json::to_writer(&mut room, &value)?;
        match str::from_utf8(&room.get_ref()[..room.position() as usize]).map_err(Error::custom)? {
            "null" => ser::Serializer::serialize_unit(self),
            text => self.bare(text),
        }
    }

    #[inline]
    fn refuse_as_key(&self) -> Result<()> {
        if self.place == Place::Key { Err(Error::custom("key must be a string")) } else { Ok(()) }
    }

    fn raw(&mut self, json: &str) -> Result<()> {
        self.reach(self.depth + depth_of(json))?;
        // Line breaks in JSON are only ever white space, and would break up an exported line.
        json.split(['\n', '\r']).for_each(|line| self.push(line));
        Ok(())
    }

    /// Stops at the limit, before the recursion can overflow the stack.
    #[inline]
    fn reach(&mut self, depth: u64) -> Result<()> {
        self.deepest = self.deepest.max(depth);
        if depth > self.most_depth { Err(Error::custom("too deep")) } else { Ok(()) }
    }

    #[inline]
    fn open(&mut self, opening: &str, closing: &'static str) -> Result<Items<'_>> {
        self.refuse_as_key()?;
        self.depth += 1;
        self.reach(self.depth)?;
        self.push(opening);
        Ok(Items { writer: self, closing, is_empty: true })
    }

    fn open_variant(&mut self, name: &str) -> Result<&mut Self> {
        self.open("{", "}")?.name(name);
        Ok(self)
    }
}

impl Drop for JsonWriter {
    fn drop(&mut self) {
        if self.text.capacity() <= LARGEST_SPARE_BYTES {
            self.text.clear();
            _ = SPARE.try_with(|spare| spare.set(std::mem::take(&mut self.text)));
        }
    }
}

/// An open array or object.
pub(crate) struct Items<'a> {
    writer: &'a mut JsonWriter,
    /// One bracket for each level that it ends.
    closing: &'static str,
    is_empty: bool,
}

impl Items<'_> {
    #[inline]
    fn next(&mut self) -> &mut JsonWriter {
        if !std::mem::take(&mut self.is_empty) {
            self.writer.text.push(',');
        }
        self.writer
    }

    /// Inlined, a name is checked while compiling, and costs a few stores.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn name(&mut self, name: &str) -> &mut JsonWriter {
        if self.writer.place == Place::Raw {
            return self.writer;
        }
        let writer = self.next();
        writer.text.push('"');
        if is_plain(name.as_bytes()) {
            writer.text.push_str(name)
        } else {
            writer.push_escaped(name)
        }
        writer.text.push_str("\":");
        writer
    }

    #[inline]
    fn close(self) -> Result<()> {
        self.writer.depth -= self.closing.len() as u64;
        self.writer.text.push_str(self.closing);
        self.writer.place = Place::Value;
        Ok(())
    }
}

macro_rules! scalars {
    ($write:ident: $($method:ident $kind:ty),+) => {$(
        fn $method(self, value: $kind) -> Result<()> {
            self.$write(value)
        }
    )+};
}

impl<'a> ser::Serializer for &'a mut JsonWriter {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Items<'a>;
    type SerializeTuple = Items<'a>;
    type SerializeTupleStruct = Items<'a>;
    type SerializeTupleVariant = Items<'a>;
    type SerializeMap = Items<'a>;
    type SerializeStruct = Items<'a>;
    type SerializeStructVariant = Items<'a>;

    scalars!(float: serialize_f32 f32, serialize_f64 f64);
    scalars!(integer: serialize_i8 i8, serialize_i16 i16, serialize_i32 i32, serialize_i64 i64);
    scalars!(integer: serialize_u8 u8, serialize_u16 u16, serialize_u32 u32, serialize_u64 u64);
    scalars!(integer: serialize_i128 i128, serialize_u128 u128);

    fn serialize_bool(self, value: bool) -> Result<()> {
        self.bare(if value { "true" } else { "false" })
    }

    fn serialize_char(self, value: char) -> Result<()> {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    fn serialize_str(self, value: &str) -> Result<()> {
        if self.place == Place::Raw {
            return self.raw(value);
        }
        self.string(value);
        Ok(())
    }

    fn serialize_bytes(self, value: &[u8]) -> Result<()> {
        self.collect_seq(value)
    }

    fn serialize_none(self) -> Result<()> {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<()> {
        value.serialize(self)
    }

    fn serialize_unit(self) -> Result<()> {
        self.refuse_as_key().map(|()| self.push("null"))
    }

    fn serialize_unit_struct(self, _: &str) -> Result<()> {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Result<()> {
        self.serialize_str(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Result<()> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Result<()> {
        let mut object = self.open("{", "}")?;
        value.serialize(object.name(variant))?;
        object.close()
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Items<'a>> {
        self.open("[", "]")
    }

    fn serialize_tuple(self, _: usize) -> Result<Items<'a>> {
        self.open("[", "]")
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Items<'a>> {
        self.open("[", "]")
    }

    fn serialize_tuple_variant(self, _: &str, _: u32, name: &str, _: usize) -> Result<Items<'a>> {
        self.open_variant(name)?.open("[", "]}")
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Items<'a>> {
        self.open("{", "}")
    }

    #[inline]
    fn serialize_struct(self, name: &str, _: usize) -> Result<Items<'a>> {
        if !name.starts_with(RAW_STRUCT_PREFIX) {
            return self.open("{", "}");
        }
        self.refuse_as_key()?;
        self.place = Place::Raw;
        Ok(Items { writer: self, closing: "", is_empty: true })
    }

    fn serialize_struct_variant(self, _: &str, _: u32, name: &str, _: usize) -> Result<Items<'a>> {
        self.open_variant(name)?.open("{", "}}")
    }
}

macro_rules! items {
    ($($kind:ident::$method:ident($($name:ident)?) in $place:ident),+) => {$(
        impl ser::$kind for Items<'_> {
            type Ok = ();
            type Error = Error;

            #[cfg_attr(not(debug_assertions), inline(always))]
            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &str,)? item: &T) -> Result<()> {
                item.serialize(self.$place($($name)?))
            }

            #[inline]
            fn end(self) -> Result<()> {
                self.close()
            }
        }
    )+};
}

items!(
    SerializeSeq::serialize_element() in next,
    SerializeTuple::serialize_element() in next,
    SerializeTupleStruct::serialize_field() in next,
    SerializeTupleVariant::serialize_field() in next,
    SerializeStruct::serialize_field(field) in name,
    SerializeStructVariant::serialize_field(field) in name
);

impl ser::SerializeMap for Items<'_> {
    type Ok = ();
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        let writer = self.next();
        writer.place = Place::Key;
        key.serialize(&mut *writer)?;
        writer.place = Place::Value;
        writer.text.push(':');
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        value.serialize(&mut *self.writer)
    }

    fn end(self) -> Result<()> {
        self.close()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use serde_json::value::RawValue;
    use serde_json::{json, to_string};

    use super::*;

    fn assert_agrees(value: &impl Serialize) {
        let mut writer = JsonWriter::new(u64::MAX, 100);
        let written = value.serialize(&mut writer).map(|()| writer.text.clone());
        assert_eq!(written.as_ref().ok(), to_string(value).as_ref().ok());
        let Ok(text) = written else { return };
        assert_eq!((writer.depth, writer.deepest), (0, depth_of(&text)), "{text}");
        for most_bytes in 0..=text.len() {
            let mut writer = JsonWriter::new(most_bytes as u64, 100);
            value.serialize(&mut writer).unwrap();
            assert_eq!(writer.bytes(), text.len() as u64, "{text}");
        }
    }

    #[test]
    fn every_character_is_written_as_serde_json_does_wherever_it_lies() {
        for character in ('\0'..='\u{80}').chain(['é', '\u{2028}', '🪨']) {
            for (before, after) in [(0, 0), (1, 0), (4, 0), (0, 5), (9, 0), (17, 15), (70, 0)] {
                assert_agrees(&format!("{}{character}{}", "a".repeat(before), "[".repeat(after)));
            }
            assert_agrees(&character);
        }
    }

    #[test]
    fn every_shape_is_written_as_serde_json_does() {
        #[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
        enum Shape {
            Unit,
            One(u8),
            Two(u8, Vec<Shape>),
            Named { a: Option<u8>, b: Marker },
            Bare {},
        }
        #[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
        struct Marker;
        #[derive(Serialize)]
        struct Pair(f32, &'static std::ffi::CStr);
        #[derive(Serialize)]
        struct Record {
            #[serde(rename = "a\"b")]
            raw: Box<RawValue>,
            after: Pair,
        }
        let nested = vec![Shape::Named { a: None, b: Marker }, Shape::Bare {}];
        assert_agrees(&[Shape::Unit, Shape::One(1), Shape::Two(2, nested)]);
        assert_agrees(&(i128::MIN, u128::MAX, f64::MIN, 1e-7, f64::NAN, -0.0, true, ()));
        assert_agrees(&json!({"": [], "a": {}, "b": [[1], {"c": null}]}));
        let raw = RawValue::from_string(r#"[{"a": "\""}]"#.to_owned()).unwrap();
        assert_agrees(&Record { raw, after: Pair(0.1, c"bytes") });

        assert_agrees(&BTreeMap::from([(-10, 1), (2, 3)]));
        assert_agrees(&BTreeMap::from([(true, 1)]));
        assert_agrees(&BTreeMap::from([(Shape::Unit, 1)]));
        assert_agrees(&BTreeMap::from([(Shape::One(1), 1)]));
        assert_agrees(&BTreeMap::from([((1, 2), 1)]));
        assert_agrees(&BTreeMap::from([(None::<u8>, 1)]));
    }

    #[test]
    fn text_past_the_size_is_not_kept() {
        let mut writer = JsonWriter::new(100, 100);
        (vec![json!([null, {}]); 1000], "a".repeat(1000)).serialize(&mut writer).unwrap();
        assert!(writer.bytes() > 10_000 && writer.text.capacity() < 300);
    }
}
