//! The pairs whose keys differ only in their last byte share one value in sled, since an insert costs
//! it the same whatever the size. Keys end in a position, so those are neighbours in one list.

use std::collections::BTreeMap;

use super::store::StoreResult;

/// Values by the last byte of their key.
pub(super) type Page<'a> = BTreeMap<u8, &'a [u8]>;

/// The key of a pair's page, and its slot there.
pub(super) fn place_of(key: &[u8]) -> (&[u8], u8) {
    key.split_last().map_or((key, 0), |(slot, page)| (page, *slot))
}

pub(super) fn key_at(page: &[u8], slot: u8) -> Vec<u8> {
    [page, &[slot]].concat()
}

pub(super) fn encode(page: &Page<'_>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(page.values().map(|value| 5 + value.len()).sum());
    for (slot, value) in page {
        bytes.push(*slot);
        bytes.extend((value.len() as u32).to_le_bytes());
        bytes.extend(*value);
    }
    bytes
}

pub(super) fn decode(mut bytes: &[u8]) -> StoreResult<Page<'_>> {
    let mut page = Page::new();
    while let Some((&[slot, length @ ..], rest)) = bytes.split_first_chunk::<5>()
        && let Some((value, rest)) = rest.split_at_checked(u32::from_le_bytes(length) as usize)
    {
        page.insert(slot, value);
        bytes = rest;
    }
    if bytes.is_empty() { Ok(page) } else { Err("a page is cut short".to_owned().into()) }
}
