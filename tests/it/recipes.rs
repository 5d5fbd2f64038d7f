//! The files in config/ do what their comments say.

use crate::prelude::*;

#[test]
fn the_recipes_load_without_a_warning_and_limit() {
    assert_eq!(weir("check config").err, "");
    let weir = Setup::bare().args("--rules config").start();
    let admitted =
        |domain, calls, descriptors| weir.admitted(calls, request(descriptors).in_domain(domain));
    assert_eq!(admitted("api", 6, "user=alice"), 5);
    assert_eq!(weir.left(request("remote_address=192.0.2.1").in_domain("api")), 100);

    let tiers = ["tier=free,user=a", "tier=pro,user=a", "tier=internal,user=a"];
    assert_eq!(tiers.map(|tier| weir.left(request(tier).in_domain("tiers"))), [10, 100, u32::MAX]);

    assert_eq!(
        admitted(
            "layers",
            40,
            "global=all tenant=acme tenant=acme,user=alice remote_address=10.0.0.1"
        ),
        20
    );
    assert!((980..990).contains(&weir.left(request("tenant=acme").in_domain("layers"))));

    assert_eq!(admitted("login", 7, "account=alice remote_address=192.0.2.1"), 5);
    assert!(weir.passes(request("account=alice").in_domain("login").refund(1)));
    assert_eq!(admitted("login", 2, "account=alice remote_address=192.0.2.1"), 1);

    let tokens = |hits| weir.passes(request("api_key=k").in_domain("llm").hits(hits));
    assert_eq!([0, 90_000, 0, 90_000, 0].map(tokens), [true, true, true, false, false]);

    let plan = weir.ask(request("customer=acme").in_domain("plan"));
    assert_has(
        plan.header("RateLimit-Policy").unwrap(),
        &["\"burst\";q=50", "\"monthly\";q=1000000"],
    );
}
