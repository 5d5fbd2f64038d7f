//! The states of a shard, and what leads from one to another.

use std::time::Duration;

use crate::store::units::LocalTime;

/// A period is bad if one call in so many was late or failed, and good if fewer than one in `RARELY`
/// were late.
/// The gap keeps a shard that is on the edge from changing its state again and again.
const OFTEN: u64 = 10;
const RARELY: u64 = 100;
/// A slow shard is well again after so many good periods. Any other period undoes two of them.
pub const GOOD_PERIODS: u8 = 6;

/// What was seen of a shard in one period.
#[derive(Clone, Copy)]
pub struct Evidence {
    /// Those that were timely or late.
    pub calls: u64,
    pub late_calls: u64,
    /// Those that met an error in time, which says nothing of speed.
    pub failed_calls: u64,
    /// The last round trip, and what callers can wait. They count if `calls` is 0.
    pub delay: Duration,
    pub wanted: Duration,
    pub replied: bool,
    /// When the first call was late or failed, or else the period's end.
    pub since: LocalTime,
}

/// `since` is when the trouble began, which `deny_after` counts from. It is handed on from state to
/// state, and moves up only with a period that is not bad.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// A bad period leads to `Doubtful`.
    Well,
    /// A period that is not bad leads to `Well`. One in which Redis replied, and which lateness
    /// alone makes bad, leads to `Slow`. So a proxy that has lost a server stays here.
    Doubtful { since: LocalTime },
    /// Redis replies, but too late for its callers. [`GOOD_PERIODS`] lead to `Well`, or to
    /// `Doubtful` if errors make the last one bad.
    Slow { since: LocalTime, good_periods: u8 },
    /// There is no connection; any state leads here. A new one leads to `Doubtful`.
    Away { since: LocalTime },
}

impl Health {
    pub fn trouble_since(self) -> Option<LocalTime> {
        match self {
            Self::Well => None,
            Self::Doubtful { since } | Self::Slow { since, .. } | Self::Away { since } => {
                Some(since)
            }
        }
    }

    pub(super) fn after(self, period: &Evidence) -> Self {
        let Evidence { calls, late_calls: late, failed_calls: failed, .. } = *period;
        let (slow, good) = match calls {
            0 => (period.delay >= period.wanted, period.delay < period.wanted * 3 / 4),
            _ => (late * OFTEN >= calls, late * RARELY < calls),
        };
        let bad = slow || (failed > 0 && (late + failed) * OFTEN >= calls + failed);
        match self {
            Self::Well if bad => Self::Doubtful { since: period.since },
            Self::Doubtful { .. } if !bad => Self::Well,
            Self::Doubtful { since } if period.replied && slow => {
                Self::Slow { since, good_periods: 0 }
            }
            Self::Slow { since, good_periods } if good && good_periods + 1 == GOOD_PERIODS => {
                if bad { Self::Doubtful { since } } else { Self::Well }
            }
            Self::Slow { since, good_periods } => Self::Slow {
                since: if bad { since } else { period.since },
                good_periods: if good { good_periods + 1 } else { good_periods.saturating_sub(2) },
            },
            Self::Well | Self::Doubtful { .. } | Self::Away { .. } => self,
        }
    }
}
