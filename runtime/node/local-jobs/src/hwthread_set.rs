//! Sets of hardware threads.

/// The largest number of hardware threads that Linux can be built for.
const MAX_HWTHREADS: u32 = 8192;

/// A set of hardware threads, by the kernel's numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HwthreadSet {
    /// One bit for each thread. The last word is never 0, so that equal sets have equal words.
    words: Vec<u64>,
}

impl HwthreadSet {
    /// Parses a list such as `0-3,8`. It returns `None` for an empty list and for any other text.
    pub(crate) fn parse(list: &str) -> Option<Self> {
        let mut set = Self::default();
        for item in list.trim().split(',') {
            let range = ccrt_config::parse_range::<u32>(item).filter(|range| *range.end() < MAX_HWTHREADS)?;
            for id in range {
                set.insert(id);
            }
        }
        Some(set)
    }

    pub(crate) fn insert(&mut self, id: u32) {
        let index = id as usize / 64;
        if self.words.len() <= index {
            self.words.resize(index + 1, 0);
        }
        self.words[index] |= 1 << (id % 64);
    }

    pub(crate) fn add_all(&mut self, other: &Self) {
        self.words.resize(self.words.len().max(other.words.len()), 0);
        for (word, other_word) in self.words.iter_mut().zip(&other.words) {
            *word |= other_word;
        }
    }

    /// Returns true if the set has the thread `id`.
    pub fn contains(&self, id: u32) -> bool {
        self.words.get(id as usize / 64).is_some_and(|word| word & (1 << (id % 64)) != 0)
    }

    /// Returns true if the set has every thread of `other`.
    pub fn covers(&self, other: &Self) -> bool {
        other.words.len() <= self.words.len()
            && self.words.iter().zip(&other.words).all(|(own, other)| other & !own == 0)
    }

    /// Returns true if the set has no thread.
    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    /// Returns the threads in rising order.
    pub fn iter(&self) -> impl Iterator<Item = u32> {
        (0..self.words.len() as u32 * 64).filter(|id| self.contains(*id))
    }
}

impl FromIterator<u32> for HwthreadSet {
    fn from_iter<I: IntoIterator<Item = u32>>(ids: I) -> Self {
        let mut set = Self::default();
        for id in ids {
            set.insert(id);
        }
        set
    }
}
