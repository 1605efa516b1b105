//! A second reader and writer of the format, which follows `docs/log-format.md` alone.

use std::ops::Range;

const SEGMENT_HEADER_BYTES: usize = 60;
const BATCH_HEADER_BYTES: usize = 36;
const FRAME_HEADER_BYTES: usize = 16;
/// Log id, segment number and generation.
const IDENTITY: Range<usize> = 16..48;

fn number<const N: usize>(bytes: &[u8], at: usize) -> usize {
    let mut padded = [0; 8];
    padded[..N].copy_from_slice(&bytes[at..at + N]);
    u64::from_le_bytes(padded) as usize
}

/// Where each batch of a sound segment starts, and each of its frames.
fn batches(segment: &[u8]) -> Vec<(usize, Vec<usize>)> {
    let (mut batches, mut start) = (Vec::new(), SEGMENT_HEADER_BYTES);
    while start < segment.len() {
        let mut at = start + BATCH_HEADER_BYTES;
        let next_frame = |_| {
            let frame = at;
            at += FRAME_HEADER_BYTES + number::<4>(segment, frame);
            frame
        };
        batches.push((start, (0..number::<4>(segment, start + 8)).map(next_frame).collect()));
        start += BATCH_HEADER_BYTES + number::<8>(segment, start + 20);
    }
    batches
}

/// The bodies of a sound segment's records.
pub fn records(segment: &[u8]) -> Vec<Vec<u8>> {
    let body = |at| segment[at + FRAME_HEADER_BYTES..][..number::<4>(segment, at)].to_vec();
    batches(segment).into_iter().flat_map(|(_, frames)| frames).map(body).collect()
}

/// A segment with the header of `model` that holds these records in one batch.
pub fn segment_of(model: &[u8], records: &[Vec<u8>]) -> Vec<u8> {
    let frame = |(record, seq): (&Vec<u8>, u64)| {
        [&(record.len() as u64).to_le_bytes()[..], &seq.to_le_bytes(), record].concat()
    };
    let body: Vec<_> = records.iter().zip(1..).flat_map(frame).collect();
    let (count, length) = ((records.len() as u32).to_le_bytes(), (body.len() as u64).to_le_bytes());
    let mut segment = [
        &model[..SEGMENT_HEADER_BYTES],
        b"BAT\xC4\0\0\0\0",
        &count,
        &1u64.to_le_bytes(),
        &length,
        &[0; 8],
        &body,
    ]
    .concat();
    mend_segment(&segment.clone(), &mut segment);
    segment
}

/// Makes right the checksums of a segment that is laid out as `sound` is, whatever its fields say.
pub fn mend_segment(sound: &[u8], bytes: &mut [u8]) {
    mend_last_checksum(&mut bytes[..SEGMENT_HEADER_BYTES]);
    let size = bytes.len();
    let within = |start: usize, length: usize| start..start.saturating_add(length).min(size);
    for (start, frames) in batches(sound) {
        for at in frames.into_iter().rev() {
            let mut hasher =
                crc32fast::Hasher::new_with_initial(number::<4>(bytes, IDENTITY.start) as u32);
            hasher.update(&bytes[within(at + 8, 8 + number::<4>(bytes, at))]);
            bytes[at + 4..at + 8].copy_from_slice(&hasher.finalize().to_le_bytes());
        }
        let of_body = crc32fast::hash(
            &bytes[within(start + BATCH_HEADER_BYTES, number::<8>(bytes, start + 20))],
        );
        bytes[start + 28..start + 32].copy_from_slice(&of_body.to_le_bytes());
        let of_header = crc32fast::hash(
            &[&bytes[IDENTITY], &(start as u64).to_le_bytes(), &bytes[start..start + 32]].concat(),
        );
        bytes[start + 32..start + 36].copy_from_slice(&of_header.to_le_bytes());
    }
}

/// Where the headers, directories and frame headers of a sound segment lie.
pub fn structure(segment: &[u8]) -> Vec<usize> {
    let mut is_structure = vec![true; segment.len()];
    for at in batches(segment).into_iter().flat_map(|(_, frames)| frames) {
        is_structure[at + FRAME_HEADER_BYTES..][..number::<4>(segment, at)].fill(false);
    }
    (0..segment.len()).filter(|&at| is_structure[at]).collect()
}

pub fn mend_last_checksum(bytes: &mut [u8]) {
    let (covered, checksum) = bytes.split_last_chunk_mut().unwrap();
    *checksum = crc32fast::hash(covered).to_le_bytes();
}
