//! Admitted and refused requests over time, in a bounded number of bins.

const MOST_BINS: usize = 240;
/// What the width is multiplied by in turn, to be a round time: 5 s, 10 s, 30 s, 1 min and so on to a day.
const GROWTH: [u64; 11] = [5, 2, 3, 2, 5, 2, 3, 2, 3, 2, 4];

#[derive(Clone)]
pub struct Timeline {
    /// The seconds in a bin.
    pub width: u64,
    merges: usize,
    pub bins: Vec<[u64; 2]>,
}

impl Default for Timeline {
    fn default() -> Self {
        Self { width: 1, merges: 0, bins: Vec::new() }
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
            let growth = GROWTH.get(self.merges).copied().unwrap_or(2);
            let merge =
                |bins: &[[u64; 2]]| [0, 1].map(|side| bins.iter().map(|bin| bin[side]).sum());
            self.bins = self.bins.chunks(growth as usize).map(merge).collect();
            (self.width, self.merges) = (growth * self.width, self.merges + 1);
        }
        self.bins.resize(self.bins.len().max((second / self.width) as usize + 1), [0, 0]);
    }
}
