//! A plain message is answered directly, and any other by tonic. A caller cannot tell which.

use proptest::{
    collection::vec,
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed, TestRunner},
};
use prost::Message;

use crate::{prelude::*, support::http2::*};

/// A request that may be wrong in what it says, or in its bytes.
fn any_message() -> impl Strategy<Value = Vec<u8>> {
    let descriptor =
        select(vec!["k=a", "k=b", "k=c", "bucket=a", "free=a", "other=a", "k=a,k=b", ""]);
    let domain = prop_oneof![8 => Just("d"), 1 => Just(""), 1 => Just("unknown")];
    let copies = prop_oneof![30 => Just(1), 1 => Just(1025)];
    let damage = prop::option::weighted(0.2, (any::<prop::sample::Index>(), any::<u8>()));
    (vec(descriptor, 0..4), domain, 0..3_u32, copies, damage).prop_map(
        |(descriptors, domain, hits_addend, copies, damage)| {
            let descriptors =
                descriptors.repeat(copies).into_iter().flat_map(|text| request(text).descriptors);
            let request = RateLimitRequest {
                domain: domain.into(),
                descriptors: descriptors.collect(),
                hits_addend,
            };
            let mut bytes = request.encode_to_vec();
            if let Some((at, byte)) = damage.filter(|_| !bytes.is_empty()) {
                *at.get_mut(&mut bytes) = byte;
            }
            bytes
        },
    )
}

/// Two servers do not answer in the same second, so the time until a reset is made even.
fn timeless(mut reply: Reply) -> Reply {
    if !reply.body.is_empty() {
        let mut answer = reply.answer();
        assert_eq!(reply.body, plain(&answer.encode_to_vec()));
        for status in &mut answer.statuses {
            status.duration_until_reset = status.duration_until_reset.map(|_| Default::default());
        }
        for header in &mut answer.response_headers_to_add {
            header.value.clear();
        }
        reply.body = answer.encode_to_vec();
    }
    reply
}

#[test]
fn both_paths_give_the_same_answers_statuses_and_trailers() {
    let limits = yearly("k", 60, "") + &yearly("bucket", 40, "algorithm: token_bucket");
    let rules = domain(&(limits + "- {key: free, rate_limit: {unlimited: true}}"))
        + "response: {headers: x-ratelimit}";
    let servers =
        [(); 2].map(|()| Setup::new(&rules).envs("RESPONSE_DYNAMIC_METADATA=true").start());
    let [direct, tonic] = servers.each_ref().map(|weir| Connection::to(weir.grpc));
    let config = Config {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&any_message(), |message| {
        prop_assert_eq!(
            timeless(direct.ask(plain(&message))),
            timeless(tonic.ask(gzipped(&message)))
        );
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("{failure}"));
    for (name, labels) in [
        ("ratelimit_service_should_rate_limit_error", &[][..]),
        ("weir_decisions_total", &["\"ok\""]),
        ("weir_decisions_total", &["over_limit"]),
    ] {
        let [direct, tonic] = servers.each_ref().map(|weir| weir.metric(name, labels));
        assert!(direct == tonic && direct > 30.0, "{name} {labels:?}: {direct} and {tonic}");
    }
}

#[test]
fn a_call_that_is_not_one_message_is_refused_with_the_cause_and_counted() {
    let weir = Weir::start(&yearly("k", 5, ""));
    let (connection, whole) = (Connection::to(weir.grpc), plain(&message("k=v")));
    for (body, cause) in [
        (Vec::new(), "Missing request message"),
        (whole[..whole.len() - 1].into(), "Unexpected EOF"),
        (whole.repeat(2), "more than one message"),
        (declaring(1, 4, b"junk").into(), "Error decompressing"),
        (declaring(2, 4, b"junk").into(), "invalid compression flag"),
    ] {
        assert_has(connection.ask(body.into()).status().message(), &[cause]);
    }
    assert_eq!(weir.metric("ratelimit_service_should_rate_limit_error", &[]), 5.0);
    assert_eq!(weir.left("k=v"), 5);
}

#[test]
fn a_leaky_bucket_holds_a_compressed_call_too() {
    let weir = Weir::start(
        "- {key: k, rate_limit: {algorithm: leaky_bucket, unit: second, requests_per_unit: 2, burst: 3}}",
    );
    let (connection, started) = (Connection::to(weir.grpc), std::time::Instant::now());
    assert!((0..3).all(|_| connection.ask(gzipped(&message("k=v"))).answer().passed()));
    assert!(started.elapsed() >= Duration::from_millis(990));
}
