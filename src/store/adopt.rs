//! `--adopt-counts`: moves a check from weir's own key to envoyproxy/ratelimit's.

use std::sync::Arc;

use fred::util::redis_keyslot;

use super::{
    key::{Digest, Names},
    redis::SLOTS,
    units::RedisTime,
};
use crate::algorithm::{Adopted, Check, SECOND};

/// Far more than it takes to find a tag for each slot, unless the prefix pins all keys to one.
const MOST_TAGS: u32 = 1 << 19;

pub struct Adopter {
    prefix: String,
    /// For each Cluster slot, a hash tag that lies in it. An adopted key gets the tag of its name's
    /// slot. So it is routed like any other, and the time of its reset can stand beside it.
    tags: Vec<u32>,
}

impl Adopter {
    pub fn new(prefix: &str) -> Self {
        let (names, mut tags, mut missing) = (Names::new(prefix), vec![0; SLOTS], SLOTS);
        for tag in 1..MOST_TAGS {
            let known = &mut tags[usize::from(names.slot(u128::from(tag) << 96))];
            if *known == 0 {
                *known = tag;
                missing -= 1;
            }
            if missing == 0 {
                break;
            }
        }
        Self { prefix: prefix.into(), tags }
    }

    /// `stem` is the key's name between the prefix and the start of its window.
    pub fn adopt(&self, check: &mut Check, stem: &[u8], now: RedisTime) {
        let (start, end) = check.shape.period(now.micros());
        let mut seconds = itoa::Buffer::new();
        let name =
            [self.prefix.as_bytes(), stem, seconds.format((start / SECOND) as u64).as_bytes()]
                .concat();
        let tag = self.tags[usize::from(redis_keyslot(&name))];
        let key = u128::from(tag) << 96 | Digest::default().push(&name).finish() >> 32;
        let own_key = std::mem::replace(&mut check.key, key);
        check.shape.adopted = Some(Arc::new(Adopted { name: name.into(), end, own_key }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::algorithm::{Meter, Shape};

    #[test]
    fn a_key_and_the_time_of_its_reset_lie_in_the_slot_of_its_name() {
        let shape = Shape::of(Meter::Fixed { carry: 0.0, edges: None }, 60.0 * SECOND, 1.0);
        for prefix in ["", "{pinned}"] {
            let (adopter, names) = (Adopter::new(prefix), Names::new(prefix));
            assert!(!prefix.is_empty() || !adopter.tags.contains(&0));
            for stem in ["d_k_v_", "d_k_{v}_", "d_k_}{_", "d_k_{}_"] {
                let mut check = Check::of_one_hit(7, shape.clone(), 1.0);
                adopter.adopt(&mut check, stem.as_bytes(), RedisTime::from_micros(179.0 * SECOND));
                let name = &check.shape.adopted.unwrap().name;
                assert_eq!(**name, *format!("{prefix}{stem}120").as_bytes());
                let slots = [names.slot(check.key), redis_keyslot(&names.last_reset(check.key))];
                assert_eq!(slots, [redis_keyslot(name); 2]);
            }
        }
    }
}
