//! Three regions, each with its own Redis, 80 ms apart.

use super::{
    process::wait_until,
    proxy::Proxy,
    redis::{Cluster, Redis},
    weir::{Setup, Weir},
};

pub const NAMES: [&str; 3] = ["ap", "eu", "us"];

pub struct Regions {
    /// The servers of each region.
    pub redis: [Vec<Redis>; 3],
    /// Each with the region that it leads from and the one that it leads to.
    links: Vec<([usize; 2], Proxy)>,
}

/// A region reaches the others' ports at an address of its own.
fn host(region: usize) -> String {
    format!("127.0.0.{}", region + 2)
}

impl Regions {
    pub fn start() -> Self {
        Self::of(vec![Redis::start()])
    }

    /// The first has a Cluster, which lets each client go on with the address that it came by.
    pub fn with_a_cluster() -> Self {
        Self::of(Cluster::of(3, "cluster-preferred-endpoint-type unknown-endpoint").nodes)
    }

    fn of(first: Vec<Redis>) -> Self {
        let (redis, mut links) = ([first, vec![Redis::start()], vec![Redis::start()]], Vec::new());
        for (from, to) in (0..9).map(|pair| (pair / 3, pair % 3)).filter(|(from, to)| from != to) {
            for Redis { port, .. } in &redis[to] {
                let link = Proxy::on(&host(from), *port, *port);
                link.delay(80);
                links.push(([from, to], link));
            }
        }
        Self { redis, links }
    }

    /// Makes `setup` that of a replica in a region.
    pub fn join(&self, region: usize, mut setup: Setup) -> Setup {
        for peer in (0..3).filter(|peer| *peer != region) {
            let url = format!("redis://{}:{}", host(region), self.redis[peer][0].port);
            setup = setup.args(&format!("--peer {}={url}", NAMES[peer]));
        }
        setup.redis(&self.redis[region][0].url()).env("WEIR_REGION", NAMES[region])
    }

    /// Cuts a region off from the others, or with `false` joins it to them again.
    pub fn cut_off(&self, region: usize, is_cut: bool) {
        for (_, link) in self.links.iter().filter(|(ends, _)| ends.contains(&region)) {
            if is_cut { link.cut() } else { link.heal() }
        }
    }
}

/// Waits until all `replicas` say that the regions are split, or that they are not.
pub fn wait_for_split(replicas: &[Weir], is_split: bool) {
    let agrees = |weir: &Weir| weir.metric("weir_regions_split", &[]) == f64::from(is_split);
    wait_until(if is_split { "the regions split" } else { "the regions are whole" }, || {
        replicas.iter().all(agrees)
    });
}
