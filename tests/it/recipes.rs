//! The files in config/ do what their comments say.

use crate::{prelude::*, values::with_value};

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

    assert_eq!(admitted("models", 6, "backend=chat api_key=k"), 4);

    let plan = weir.ask(request("customer=acme").in_domain("plan"));
    assert_has(
        plan.header("RateLimit-Policy").unwrap(),
        &["\"burst\";q=50", "\"monthly\";q=1000000"],
    );
}

#[test]
fn the_login_recipe_takes_any_spelling_of_an_account_and_bans_a_network_that_keeps_on() {
    let weir = Setup::bare().args("--rules config").start();
    let ask = |key, value: &str| weir.ask(with_value(key, value).in_domain("login"));
    let spellings = ["al@x.test", "AL@x.test", " Al@X.test"].repeat(2);
    assert_eq!(spellings.iter().filter(|name| ask("account", name).passed()).count(), 5);
    let answers: Vec<_> =
        (0..31).map(|host| ask("remote_address", &format!("2001:db8::{host}"))).collect();
    assert_eq!(passed(&answers), 20);
    assert!(answers[29].reset() <= 60 && answers[30].reset() > 500);

    weir.admitted(30, request("account=bo remote_address=192.0.2.9").in_domain("login"));
    assert!(ask("remote_address", "192.0.2.9").reset() > 500);
}

#[test]
fn behind_a_load_balancer_a_client_cannot_choose_its_address() {
    let weir = Setup::bare().args("--rules config").start();
    let search = |forged: usize| {
        let mut search = request(&format!("path=/search?{forged},client")).in_domain("addresses");
        search.descriptors[0].entries[1].value =
            format!("192.0.2.{forged}, 198.51.100.7,10.0.0.2").into();
        weir.passes(search)
    };
    assert_eq!((0..20).filter(|&forged| search(forged)).count(), 10);
    let left = |list| weir.left(with_value("client", list).in_domain("addresses"));
    assert_eq!(["203.0.113.9,10.0.0.2", "203.0.113.9,192.0.2.1,10.0.0.2"].map(left), [1000, 100]);
}
