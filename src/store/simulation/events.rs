//! What each event of a scenario does.

use super::{
    link::{LinkId, Question},
    scenario::{ENVOY, Event, TIMEOUT},
    server::Condition,
    world::{Caller, Life, World, demands, identity, items},
};

impl World<'_> {
    pub(super) fn apply(&mut self, event: Event) {
        match event {
            Event::Delay(..)
            | Event::Cut(_)
            | Event::Heal(_)
            | Event::Part { .. }
            | Event::Rejoin { .. }
            | Event::LoseRequest(_)
            | Event::LoseReply(_) => {
                for replica in 0..self.processes.len() {
                    self.change_links(event, replica);
                }
            }
            Event::Refuse { shard } if self.servers[shard].condition == Condition::Serving => {
                self.servers[shard].condition = Condition::Refusing;
            }
            Event::Save { shard } => self.servers[shard].save(),
            Event::Kill { shard } => {
                self.servers[shard].kill();
                for replica in 0..self.processes.len() {
                    self.hang_up(LinkId { replica, shard });
                }
            }
            Event::Recover { shard } => self.servers[shard].condition = Condition::Serving,
            Event::Join { clock_error } => self.start_replica(i64::from(clock_error) * 1000),
            Event::Leave { replica } if self.is_running(replica) => {
                self.processes[replica].life = Life::Leaving { since: self.now };
                self.ask(self.home_link(replica), Question::Goodbye);
            }
            Event::Crash { replica } if self.is_running(replica) => {
                self.end_process(replica, false)
            }
            Event::StepRedisClock { shard, millis } => {
                self.servers[shard].stepped += i64::from(millis) * 1000;
            }
            Event::StepReplicaClock { replica, millis } if self.is_running(replica) => {
                self.processes[replica].ahead += i64::from(millis) * 1000;
            }
            Event::Refund { replica, descriptor, hits } if self.is_running(replica) => {
                let items = items(&self.policies, &[descriptor], hits, true, ENVOY);
                self.call(replica, &items, &[descriptor], (hits, true), ENVOY);
            }
            Event::Reset { replica, descriptor } if self.is_running(replica) => {
                for item in items(&self.policies, &[descriptor], 0, false, TIMEOUT) {
                    self.step(replica, |core, turn| core.reset(&item.check, Caller::Reset, turn));
                }
                self.lift_ban(
                    replica,
                    &demands(&self.scenario.policies, &[descriptor], 0, false)[0],
                );
            }
            Event::Override { replica, descriptor, size } if self.is_running(replica) => {
                self.set_override(replica, identity(descriptor), size);
            }
            Event::Resize { descriptor, factor } => {
                for limit in &mut self.policies[descriptor].limits {
                    limit.scale(factor);
                }
            }
            _ => {}
        }
    }
}
