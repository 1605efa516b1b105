use std::collections::VecDeque;

/// A first-in, first-out line that holds a lone item in place, as most of a run's lines do.
pub(crate) struct Line<T> {
    first: Option<T>,
    rest: VecDeque<T>,
}

impl<T> Default for Line<T> {
    fn default() -> Self {
        Self { first: None, rest: VecDeque::new() }
    }
}

impl<T> Line<T> {
    pub fn push_back(&mut self, item: T) {
        match self.first {
            None if self.rest.is_empty() => self.first = Some(item),
            _ => self.rest.push_back(item),
        }
    }

    pub fn pop_front(&mut self) -> Option<T> {
        self.first.take().or_else(|| self.rest.pop_front())
    }
}
