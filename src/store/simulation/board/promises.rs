//! What the manual promises of overrides and bans.

use std::time::Duration;

use super::{Met, ids};
use crate::store::{
    board::Effect,
    simulation::{
        history::{Call, History},
        promises::{Breach, ensure},
        scenario::{Event, Scenario},
        world::demands,
    },
};

const SECOND: Duration = Duration::from_secs(1);

pub fn check(scenario: &Scenario, history: &History) -> Result<(), Breach> {
    let is_calm = scenario.events.iter().all(|(_, event)| matches!(event, Event::Override { .. }));
    all_agree_and_nothing_is_lost(history)?;
    for descriptor in 0..scenario.policies.len() {
        let met: Vec<(&Call, &Met)> = (history.board.calls.iter())
            .flat_map(|(&number, all)| {
                let call = &history.calls[number];
                let own =
                    call.descriptors.iter().zip(all).filter(move |(own, _)| **own == descriptor);
                own.map(move |(_, met)| (call, met))
            })
            .collect();
        the_board_is_obeyed(&met)?;
        bans_follow_refusals(scenario, history, descriptor, &met, is_calm)?;
        if is_calm {
            news_takes_under_a_second(scenario, history, descriptor, &met)?;
        }
    }
    Ok(())
}

fn all_agree_and_nothing_is_lost(history: &History) -> Result<(), Breach> {
    let seen = &history.board;
    let Some((_, first)) = seen.boards.first() else { return Ok(()) };
    for (replica, board) in &seen.boards {
        ensure(board == first, "replicas end with one board", || format!("{first:?}\n{board:?}"))?;
        for (at, _, made) in seen.posts.iter().filter(|(_, maker, _)| maker == replica) {
            let kept = board.get(&made.id).is_some_and(|terms| terms.at >= made.terms.at);
            ensure(kept, "only a later record replaces one", || format!("{made:?} of {at:?}"))?;
        }
    }
    let mut in_redis: Vec<_> =
        seen.in_redis.iter().map(|record| (record.id, record.terms)).collect();
    in_redis.sort_by_key(|(id, _)| *id);
    let same = in_redis.iter().copied().eq(first.clone());
    ensure(same, "Redis ends with that board, and no stale line", || {
        format!("{in_redis:?}\n{first:?}")
    })
}

fn the_board_is_obeyed(met: &[(&Call, &Met)]) -> Result<(), Breach> {
    for (call, Met { in_force, .. }) in met {
        let Some((_, outcome)) = &call.answer else { continue };
        let detail = || format!("the call at {:?} under {in_force:?}", call.at);
        if in_force.contains(&Effect::Override { size: None }) {
            ensure(
                call.descriptors.len() > 1 || !outcome.refused,
                "an exempt descriptor passes",
                detail,
            )?;
        } else if in_force
            .iter()
            .any(|effect| effect.is_ban() || *effect == Effect::Override { size: Some(0) })
        {
            ensure(outcome.refused, "a banned or blocked descriptor is refused", detail)?;
        }
    }
    Ok(())
}

fn bans_follow_refusals(
    scenario: &Scenario,
    history: &History,
    descriptor: usize,
    met: &[(&Call, &Met)],
    is_calm: bool,
) -> Result<(), Breach> {
    let (limit, (_, id)) = (
        &scenario.policies[descriptor].limits[0],
        ids(&demands(&scenario.policies, &[descriptor], 1, false)[0]),
    );
    let Some(ban) = &limit.ban else { return Ok(()) };
    let (window, after) = (Duration::from_secs(limit.window_seconds()), ban.after as usize);
    let is_barred =
        |effect: &Effect| effect.is_ban() || *effect == Effect::Override { size: Some(0) };
    let struck = met.iter().filter(|(_, met)| met.refused && !met.in_force.iter().any(is_barred));
    let refusals: Vec<Duration> =
        struck.filter_map(|(call, _)| Some(call.answer.as_ref()?.0)).collect();
    let bans = history
        .board
        .posts
        .iter()
        .filter(|(.., record)| Some(record.id) == id && record.terms.effect.is_ban());
    let bans: Vec<Duration> = bans.map(|(at, ..)| *at).collect();

    // Strikes are counted when they reach Redis, by a clock that may have stepped.
    let slack = if is_calm { SECOND / 100 } else { 2 * history.longest_trip + 3 * SECOND };
    for &at in &bans {
        let count =
            refusals.iter().filter(|&&time| time <= at && time + window + slack >= at).count();
        ensure(count >= after, "nobody is banned for fewer refusals", || {
            format!("{count} before the ban at {at:?}")
        })?;
    }
    for run in refusals.windows(after).filter(|_| is_calm) {
        let (first, last) = (run[0], run[after - 1]);
        // A replica goes on refusing by its limit until it has heard of the ban.
        let answered = bans.iter().any(|&at| at + SECOND >= first && at <= last + slack);
        ensure(
            answered || last + slack >= first + window,
            "enough refusals lead to a ban",
            || format!("{first:?} to {last:?}"),
        )?;
    }
    Ok(())
}

fn news_takes_under_a_second(
    scenario: &Scenario,
    history: &History,
    descriptor: usize,
    met: &[(&Call, &Met)],
) -> Result<(), Breach> {
    let (overridden, banned) = ids(&demands(&scenario.policies, &[descriptor], 1, false)[0]);
    for (at, _, record) in &history.board.posts {
        for (call, met) in met.iter().filter(|(call, _)| call.at >= *at + SECOND) {
            let known = match record.id {
                id if id == overridden => met.overridden,
                id if Some(id) == banned => met.banned,
                _ => break,
            };
            let has_heard = known.is_some_and(|terms| terms.at >= record.terms.at);
            ensure(has_heard, "a record reaches every replica within a second", || {
                format!("{record:?} of {at:?}, at {:?}", call.at)
            })?;
        }
    }
    Ok(())
}
