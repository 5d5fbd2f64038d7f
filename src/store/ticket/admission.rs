//! A call that may get a ticket. It takes its slots first, and then goes to its counters: a slot can be
//! given back exactly, and a counter that comes second need not be charged at all.

use super::{Hold, Kind, Reservation, Ticketing};
use crate::{
    algorithm::{Op, Verdicts},
    store::{
        all_or_nothing,
        request::{Item, Outcome, Role, Source},
    },
};

pub struct Admission {
    items: Vec<Item>,
    /// Random. The hold of the item at an index has this plus that index for its id.
    first_id: u64,
}

pub struct Admitted {
    pub outcome: Outcome,
    /// What its ticket holds. The reservations have yet to be put on their rolls.
    pub holds: Vec<Hold>,
    /// Slots that were taken and must be given back.
    pub surplus: Vec<Hold>,
}

fn kind_of(item: &Item) -> Option<Kind> {
    Some(item.handling.ticketing.filter(|_| item.check.op.decides())?.kind)
}

fn is_slot(item: &Item) -> bool {
    kind_of(item) == Some(Kind::Slot)
}

impl Admission {
    pub fn new(items: Vec<Item>, first_id: u64) -> Self {
        Self { items, first_id }
    }

    fn id(&self, index: usize) -> u64 {
        self.first_id.wrapping_add(index as u64)
    }

    /// The slots to take, each with its id.
    pub fn slots(&self) -> impl Iterator<Item = (&Item, Ticketing, u64)> {
        let slots = self.items.iter().enumerate().filter(|(_, item)| is_slot(item));
        slots.filter_map(|(index, item)| Some((item, item.handling.ticketing?, self.id(index))))
    }

    /// What to ask the counters, given the outcome of each of the slots.
    pub fn counters(&self, slots: &[Outcome]) -> Vec<Item> {
        let full = self.slots().zip(slots).filter(|(_, outcome)| outcome.refused);
        let full: Vec<&Item> = full.map(|((item, ..), _)| item).collect();
        let is_refused = full.iter().any(|slot| slot.role == Role::Enforce);
        let mut counters: Vec<Item> =
            self.items.iter().filter(|item| !is_slot(item)).cloned().collect();
        for Item { check, group, .. } in &mut counters {
            let is_over = is_refused || full.binary_search_by_key(group, |slot| slot.group).is_ok();
            if is_over && matches!(check.op, Op::Admitted | Op::AdmittedOrRefusing) {
                check.amount = 0.0;
            }
        }
        counters
    }

    /// `counted` is the outcome of the counters.
    pub fn finish(&self, slots: &[Outcome], counted: &Outcome) -> Admitted {
        let (mut of_slots, mut of_counters) = (slots.iter(), counted.verdicts.iter());
        let (mut verdicts, mut sources) = (Verdicts::new(), Vec::new());
        for item in &self.items {
            let (verdict, source) = match is_slot(item).then(|| of_slots.next()).flatten() {
                Some(slot) => (slot.verdicts.first(), slot.source),
                None => (of_counters.next(), counted.source),
            };
            verdicts.push(verdict.copied().unwrap_or_default());
            sources.push(source);
        }
        let (refused, _) = all_or_nothing::conclude(&self.items, &verdicts);

        let (mut holds, mut surplus) = (Vec::new(), Vec::new());
        let groups: Vec<_> = all_or_nothing::groups(&self.items, &verdicts).collect();
        for (group, is_over) in groups {
            for index in group {
                let (item, verdict) = (&self.items[index], &mut verdicts[index]);
                let Some((kind, ticketing)) = kind_of(item).zip(item.handling.ticketing) else {
                    continue;
                };
                let spot = ticketing.spot(item.check.key, self.id(index), verdict.now);
                let slot =
                    Hold { spot, confirmed: sources[index] != Source::Fallback, reservation: None };
                match (kind, refused || is_over) {
                    (Kind::Slot, false) => holds.push(slot),
                    (Kind::Slot, true) if !verdict.refused => {
                        all_or_nothing::uncharge(verdict);
                        surplus.push(slot);
                    }
                    (Kind::Reservation, false) => {
                        let reservation = Reservation {
                            shape: item.check.shape.clone(),
                            // Without Redis, a verdict counts each hit once for every replica.
                            charged: verdict.charged.min(item.check.amount),
                            cost: ticketing.cost,
                            forgets: verdict.whole_at,
                        };
                        holds.push(Hold {
                            spot,
                            confirmed: false,
                            reservation: Some(reservation.into()),
                        });
                    }
                    (_, true) => {}
                }
            }
        }
        let source = sources.into_iter().max().unwrap_or(Source::None);
        Admitted { outcome: Outcome { verdicts, refused, source }, holds, surplus }
    }
}
