//! Carries the board's exchanges to Redis.

use super::{Redis, Shared};
use crate::store::{
    board::{Bookmark, Offer, Page},
    clock::local_now,
    shard::Trip,
    units::RedisTime,
};

const SCRIPT: &str = include_str!("board.lua");
const KEY: &str = "board";

impl Shared {
    /// Exchanges until Redis and this replica have the same board. False if Redis did not answer.
    pub async fn sync_board(&self) -> bool {
        loop {
            match self.exchange().await {
                Some(true) => {}
                done => return done.is_some(),
            }
        }
    }

    /// Whether there is more to exchange.
    async fn exchange(&self) -> Option<bool> {
        let _alone = self.exchanging.lock().await;
        let offer = self.board.offer(self.main.shard_of_shared(KEY).outlook().lost_data_at)?;
        let sent = local_now();
        let (time, page) = send(&self.main, &offer).await?;
        Some(self.board.hear(offer, page, Trip { sent, time, received: local_now() }))
    }

    /// Reads on in a peer's board, until its end or a failure.
    pub(super) async fn read_board_of(&self, peer: usize, bookmark: &mut Bookmark) {
        while let Some((_, page)) = send(&self.peers[peer], &bookmark.offer()).await
            && self.board.hear_peer(bookmark, page, local_now())
        {}
    }
}

async fn send(redis: &Redis, offer: &Offer) -> Option<(RedisTime, Page)> {
    let numbers = [offer.cursor, Offer::LINES as u64, offer.fresh.len() as u64]
        .map(|number| number.to_string());
    let lines = offer.fresh.iter().map(|(_, line)| line).chain(&offer.stale).map(|line| &**line);
    let args: Vec<&str> = numbers.iter().map(String::as_str).chain(lines).collect();

    let mut reply = redis.eval(SCRIPT, KEY, &args).await?.into_iter();
    let time = RedisTime::from_micros(reply.next()?.parse().ok()?);
    let page = Page {
        epoch: reply.next().filter(|epoch| !epoch.is_empty()),
        head: reply.next()?.parse().ok()?,
        cursor: reply.next()?.parse().ok()?,
        lines: reply.collect(),
    };
    Some((time, page))
}
