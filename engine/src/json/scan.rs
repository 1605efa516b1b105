//! Looking through JSON text, and passing over plain strings in blocks.

/// Without a branch, so that the compiler tests all the bytes of a block at once.
#[inline]
fn is_plain_block<const N: usize>(block: &[u8; N]) -> bool {
    let margin = |byte: &u8| (byte ^ b'"').min(byte ^ b'\\').min(byte.saturating_sub(0x1f));
    !block.iter().fold(false, |found, byte| found | (margin(byte) == 0))
}

/// Whether none of the bytes needs an escape. The last block may overlap the one before.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn is_plain(bytes: &[u8]) -> bool {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn in_blocks<const N: usize>(bytes: &[u8]) -> bool {
        let (blocks, rest) = bytes.as_chunks::<N>();
        for block in blocks {
            if !is_plain_block(block) {
                return false;
            }
        }
        rest.is_empty() || bytes.last_chunk::<N>().is_some_and(is_plain_block)
    }
    match bytes.len() {
        32.. => in_blocks::<32>(bytes),
        8.. => in_blocks::<8>(bytes),
        4.. => in_blocks::<4>(bytes),
        _ => in_blocks::<1>(bytes),
    }
}

/// How many of the first bytes need no escape.
pub(super) fn plain_length(bytes: &[u8]) -> usize {
    const BLOCK_BYTES: usize = 16;
    let blocks = bytes.as_chunks::<BLOCK_BYTES>().0.iter();
    let passed = BLOCK_BYTES * blocks.take_while(|block| is_plain_block(block)).count();
    passed + bytes[passed..].iter().take_while(|byte| is_plain_block(&[**byte])).count()
}

pub(crate) fn outside_strings(json: &str) -> impl Iterator<Item = u8> {
    let mut rest = json.as_bytes();
    std::iter::from_fn(move || {
        let byte = *rest.split_off_first()?;
        if byte == b'"' {
            loop {
                rest = &rest[plain_length(rest)..];
                match rest.split_off_first()? {
                    b'"' => break,
                    b'\\' => _ = rest.split_off_first(),
                    _ => {}
                }
            }
        }
        Some(byte)
    })
}

pub(crate) fn depth_of(json: &str) -> u64 {
    let (mut depth, mut deepest) = (0u64, 0);
    for byte in outside_strings(json) {
        match byte {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn brackets_inside_strings_are_not_nesting() {
        assert_eq!(depth_of(r#"{"a":["[[\"[{", "\\"], "b":{}}"#), 2);
    }
}
