//! Admitted and refused requests over time, in a bounded number of bins.

const MOST_BINS: usize = 240;

#[derive(Clone)]
pub struct Timeline {
    /// The seconds in a bin: a power of two.
    pub width: u64,
    pub bins: Vec<[u64; 2]>,
}

impl Default for Timeline {
    fn default() -> Self {
        Self { width: 1, bins: Vec::new() }
    }
}

impl Timeline {
    /// `second` counts from the log's start.
    pub fn add(&mut self, second: u64, refused: bool) {
        self.reach(second);
        self.bins[(second / self.width) as usize][usize::from(refused)] += 1;
    }

    /// Makes a bin for `second`, merging neighbours where there would be too many.
    pub fn reach(&mut self, second: u64) {
        while second / self.width >= MOST_BINS as u64 {
            let merge =
                |pair: &[[u64; 2]]| [0, 1].map(|side| pair.iter().map(|bin| bin[side]).sum());
            (self.bins, self.width) = (self.bins.chunks(2).map(merge).collect(), 2 * self.width);
        }
        self.bins.resize(self.bins.len().max((second / self.width) as usize + 1), [0, 0]);
    }
}
