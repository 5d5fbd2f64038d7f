//! All or nothing across descriptors.
//!
//! A request is cut into parts that can each run as one claim. When all have answered, charges
//! that should not have been made are given back. That may refuse another request for a moment,
//! and never admits too much.

use std::hash::Hash;

use smallvec::{SmallVec, smallvec};

use super::request::{Item, Role};
use crate::algorithm::{Link, Numbering, Verdict};

/// Indexes into a request's items.
pub type Indexes = SmallVec<[usize; 2]>;

/// Groups the items that must pass together and live in the same `place`. A pool stays whole, in the
/// place of its first item.
pub fn split<P: Eq + Hash>(items: &[Item], place: impl Fn(&Item) -> P) -> SmallVec<[Indexes; 1]> {
    if items.len() == 1 {
        return SmallVec::from_buf([smallvec![0]]);
    }
    let mut labels = Numbering::default();
    let mut parts: SmallVec<[Indexes; 1]> = SmallVec::new();
    let mut first_of_pool = 0;
    for (index, item) in items.iter().enumerate() {
        let first = &items[first_of_pool];
        if item.check.link != Link::Pool {
            first_of_pool = index + 1;
        }
        let label = (place(first), (item.role != Role::Enforce).then_some(item.group));
        match parts.get_mut(labels.number(label)) {
            Some(part) => part.push(index),
            None => parts.push(smallvec![index]),
        }
    }
    parts
}

/// Each descriptor's items, and whether any of them refused.
pub fn groups(
    items: &[Item],
    verdicts: &[Verdict],
) -> impl Iterator<Item = (std::ops::Range<usize>, bool)> {
    let mut end = 0;
    items.chunk_by(|a, b| a.group == b.group).map(move |group| {
        end += group.len();
        let range = end - group.len()..end;
        (range.clone(), verdicts[range].iter().any(|verdict| verdict.refused))
    })
}

/// Whether the request is refused, and the items whose charge must be given back, in order.
pub fn conclude(items: &[Item], verdicts: &[Verdict]) -> (bool, Indexes) {
    if !verdicts.iter().any(|verdict| verdict.refused) {
        return (false, Indexes::new());
    }
    let (mut enforced, mut quota_over, mut quota_left) = (false, false, false);
    for (group, over) in groups(items, verdicts) {
        match items[group.start].role {
            Role::Enforce => enforced |= over,
            Role::Quota if over => quota_over = true,
            Role::Quota => quota_left = true,
            Role::Advisory => {}
        }
    }
    let refused = enforced || (quota_over && !quota_left);
    let back = groups(items, verdicts)
        .filter(|(_, over)| refused || *over)
        .flat_map(|(group, _)| group)
        .filter(|&i| verdicts[i].charged > 0.0 && !items[i].check.stays_charged(&verdicts[i]));
    (refused, back.collect())
}

/// Makes a verdict tell of its key as it is once the charge has been given back.
pub fn uncharge(verdict: &mut Verdict) {
    verdict.used = (verdict.used - std::mem::take(&mut verdict.charged)).max(0.0);
    verdict.delay = 0.0;
}
