//! What was deleted lately, so that a cache can tell whether a deletion concerns it.

use std::collections::{BTreeSet, VecDeque};

use crate::log::Seq;

/// They take 16 bytes each.
const MAX_REMEMBERED: usize = 65_536;

/// Runs and stream events are both named by the position of their first record.
pub(super) struct RecentDeletions {
    /// The position of a deletion, and one thing that it deleted. Oldest first.
    deleted: VecDeque<(Seq, Seq)>,
    /// Every deletion after this position is in the list, whole.
    complete_after: Seq,
}

impl RecentDeletions {
    pub fn after(last_deletion: Seq) -> Self {
        Self { deleted: VecDeque::new(), complete_after: last_deletion }
    }

    pub fn add(&mut self, deletion: Seq, item: Seq) {
        if self.deleted.len() == MAX_REMEMBERED
            && let Some((forgotten, _)) = self.deleted.pop_front()
        {
            self.complete_after = forgotten;
        }
        self.deleted.push_back((deletion, item));
    }

    /// Whether a deletion after `since` named one of `items`. `None` if that is too long ago to tell.
    pub fn names_any(&self, since: Seq, items: &BTreeSet<Seq>) -> Option<bool> {
        if since < self.complete_after {
            return None;
        }
        let mut later = self.deleted.iter().rev().take_while(|(deletion, _)| *deletion > since);
        Some(later.any(|(_, item)| items.contains(item)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_later_deletions_count_and_forgotten_ones_give_no_answer() {
        let mut recent = RecentDeletions::after(10);
        recent.add(20, 1);
        recent.add(30, 2);
        assert_eq!(recent.names_any(10, &[1].into()), Some(true));
        assert_eq!(recent.names_any(20, &[1].into()), Some(false));
        assert_eq!(recent.names_any(9, &[3].into()), None);

        for _ in 1..MAX_REMEMBERED {
            recent.add(40, 3);
        }
        assert_eq!(recent.names_any(10, &[1].into()), None);
        assert_eq!(recent.names_any(20, &[2].into()), Some(true));
    }
}
