//! A file with the hash of every run id and stream name in the index.
//!
//! sled takes seconds to open when it is large. This is read in milliseconds, and until sled is
//! there it tells which names are new. It is never synced: any whole beginning of it is true.
//!
//! A frame is a length, a checksum that goes on from the frame before, and then either hashes or the
//! [`Mark`] up to which the hashes so far are all.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use super::mark::Mark;
use super::name_filter::{NameFilter, NameHash};
use crate::fs::access;
use crate::history::codec;

pub(super) const FILE_NAME: &str = "outline";
pub(super) const DRAFT_NAME: &str = "outline.new";
const HASHES: u8 = 0;
const MARK: u8 = 1;
const RECENT_NAMES: usize = 16 << 10;
const HASH_BYTES: usize = size_of::<u64>();
const FULL_FRAME_BYTES: usize = 1 + 8192 * HASH_BYTES;

/// The names in the folder's outline, and its last mark. It ends at the first fault.
pub(super) fn read(dir: &Path) -> Option<(NameFilter, Mark)> {
    let file = File::open(dir.join(FILE_NAME)).ok()?;
    let mut names = NameFilter::with_room_for(file.metadata().ok()?.len() / HASH_BYTES as u64);
    let mut frames = Frames { file: BufReader::new(file), checksum: 0, body: Vec::new() };
    let mut mark = None;
    loop {
        match frames.next() {
            Some([HASHES, hashes @ ..]) => {
                let (hashes, _) = hashes.as_chunks();
                hashes.iter().for_each(|hash| names.add(NameHash(u64::from_le_bytes(*hash))));
            }
            Some([MARK, bytes @ ..]) => mark = Some(codec::decode(bytes).ok()?),
            _ => return Some((names, mark?)),
        }
    }
}

fn checksum_after(previous: u32, body: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(previous);
    hasher.update(body);
    hasher.finalize()
}

struct Frames {
    file: BufReader<File>,
    checksum: u32,
    body: Vec<u8>,
}

impl Frames {
    fn next(&mut self) -> Option<&[u8]> {
        let mut words = [[0; 4]; 2];
        self.file.read_exact(words.as_flattened_mut()).ok()?;
        let [length, checksum] = words.map(u32::from_le_bytes);
        self.body.resize(Some(length as usize).filter(|it| *it <= FULL_FRAME_BYTES)?, 0);
        self.file.read_exact(&mut self.body).ok()?;
        self.checksum = checksum_after(self.checksum, &self.body);
        (self.checksum == checksum).then_some(&self.body)
    }
}

/// Writes a new outline, which takes the place of the old one at its first mark.
///
/// After a failed write it does no more. That costs the next opening time, and nothing else.
pub(super) struct Outline {
    file: Option<File>,
    dir: PathBuf,
    is_draft: bool,
    checksum: u32,
    hashes: Vec<u8>,
    /// Each name has one slot. It keeps a busy stream from being written for every event.
    recent: Vec<Option<NameHash>>,
}

impl Outline {
    pub fn begin(dir: &Path) -> Self {
        let mut outline = Self {
            file: None,
            dir: dir.to_owned(),
            is_draft: true,
            checksum: 0,
            hashes: vec![HASHES],
            recent: vec![None; RECENT_NAMES],
        };
        // A crash may have left one. If it stays, creating fails and says so.
        drop(std::fs::remove_file(outline.draft_path()));
        match access::create_new(&outline.draft_path()) {
            Ok(file) => outline.file = Some(file),
            Err(error) => outline.give_up(error),
        }
        outline
    }

    pub fn add(&mut self, name: NameHash) {
        if self.recent[name.0 as usize % RECENT_NAMES].replace(name) != Some(name) {
            self.hashes.extend(name.0.to_le_bytes());
        }
        if self.hashes.len() == FULL_FRAME_BYTES {
            self.write_hashes();
        }
    }

    /// Says that all names before the mark have been added.
    pub fn reach(&mut self, mark: &Mark) {
        self.write_hashes();
        let mut body = vec![MARK];
        codec::encode(mark, &mut body);
        self.write_frame(&body);
        if std::mem::take(&mut self.is_draft)
            && self.file.is_some()
            && let Err(error) = std::fs::rename(self.draft_path(), self.dir.join(FILE_NAME))
        {
            self.give_up(error);
        }
    }

    fn draft_path(&self) -> PathBuf {
        self.dir.join(DRAFT_NAME)
    }

    fn write_hashes(&mut self) {
        if self.hashes.len() > 1 {
            let body = std::mem::replace(&mut self.hashes, vec![HASHES]);
            self.write_frame(&body);
        }
    }

    fn write_frame(&mut self, body: &[u8]) {
        self.checksum = checksum_after(self.checksum, body);
        let words = [body.len() as u32, self.checksum].map(u32::to_le_bytes);
        let frame = [words.as_flattened(), body].concat();
        if let Some(Err(error)) = self.file.as_mut().map(|file| file.write_all(&frame)) {
            self.give_up(error);
        }
    }

    fn give_up(&mut self, error: io::Error) {
        tracing::warn!(%error, index = ?self.dir, "the index's outline cannot be written");
        self.file = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(number: u64) -> NameHash {
        NameHash::of_run(&number.to_le_bytes())
    }

    /// Its marks end at the number of names before them.
    fn write(dir: &Path, ends: &[u64]) {
        let (mut outline, mut from) = (Outline::begin(dir), 0);
        for &end in ends {
            (from..end).for_each(|number| outline.add(name(number)));
            outline.reach(&Mark::unchecked(end));
            from = end;
        }
    }

    fn checked_end(dir: &Path) -> Option<u64> {
        let (names, mark) = read(dir)?;
        assert!((0..mark.end).all(|number| names.may_hold(name(number))));
        Some(mark.end)
    }

    #[test]
    fn it_holds_all_names_before_its_last_mark() {
        let dir = tempfile::tempdir().unwrap();
        write(dir.path(), &[20_000, 20_000, 20_001]);
        assert_eq!(checked_end(dir.path()), Some(20_001));
    }

    #[test]
    fn a_fault_anywhere_only_moves_its_end_back() {
        let dir = tempfile::tempdir().unwrap();
        write(dir.path(), &[3, 5, 9]);
        let path = dir.path().join(FILE_NAME);
        let (whole, mut ends) = (std::fs::read(&path).unwrap(), Vec::new());
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 0x40;
            for bytes in [&whole[..at], &flipped] {
                std::fs::write(&path, bytes).unwrap();
                ends.push(checked_end(dir.path()));
            }
        }
        ends.dedup();
        assert_eq!(ends, [None, Some(3), Some(5)]);
    }

    #[test]
    fn the_old_one_stays_until_the_new_one_has_a_mark() {
        let dir = tempfile::tempdir().unwrap();
        write(dir.path(), &[4]);
        Outline::begin(dir.path()).add(name(7));
        assert_eq!(checked_end(dir.path()), Some(4));
    }
}
