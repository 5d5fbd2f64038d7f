//! `weir check` on manifests and in CI, and the hints of the other commands.

use crate::{
    overrides::{managed, tell},
    prelude::*,
    simulate::Desk,
};

/// As Helm renders it. The mistakes are in lines 18 and 25.
const RELEASE: &str = r#"---
# Source: gateway/templates/service.yaml
apiVersion: v1
kind: Service
metadata: {name: weir}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: rules
data:
  settings.conf: |
    domain: example.com
  api.yaml: |
    domain: api
    descriptors:
      - key: user
        rate_limit: {unit: minuet, requests_per_unit: 5}
  web.yaml: |-

    domain: web
    descriptors:
      - key: user
        value: a
        shadow_mod: true
"#;

#[test]
fn the_rules_in_a_manifest_are_checked_with_its_lines() {
    let desk = Desk::new("", RELEASE);
    for (path, name) in [("log", "log"), ("-", "standard input")] {
        let refused = desk.run_without_rules(&format!("check {path}"));
        assert_has(
            &refused.err,
            &[
                &format!("{name}:18: error"),
                "unit: minuet",
                &format!("{name}:25: error"),
                "shadow_mod: true",
            ],
        );
        assert_eq!((refused.code, refused.err.matches(": error").count()), (Some(1), 2));
    }
    desk.write("log", RELEASE.replace("minuet", "minute").replace("_mod:", "_mode:"));
    assert_eq!(
        desk.run_without_rules("check --strict --rules -").ok(),
        "ok: 2 files, 2 domains, 2 rules\n"
    );
    assert_has(
        &desk.run_without_rules("explain --rules log api user=a").ok(),
        &["matches user at log:17"],
    );
    assert_has(
        &Setup::new(&RELEASE[4..]).fails().1,
        &["this is a Kubernetes manifest; mount its ConfigMap"],
    );

    let listed = r#"{"apiVersion": "v1", "kind": "List", "items": [{"apiVersion": "v1", "kind": "ConfigMap",
        "data": {"a.yaml": "domain: a\ndescriptors: [{key: k, valu: v}]"}}]}"#;
    let template =
        "apiVersion: v1\nkind: ConfigMap\ndata:\n  {{- toYaml .Values.rules | nindent 2 }}";
    let service = RELEASE.split("---").nth(1).unwrap();
    for (text, cause) in [
        (listed, "log:2, in a.yaml:2: error"),
        (&format!("{}  b.yaml: |\n", &RELEASE[..RELEASE.find("  web.yaml").unwrap()]), "in b.yaml"),
        (&RELEASE.replace("descriptors:", "Descriptors:"), "Descriptors"),
        (template, "render it first"),
        (service, "no ConfigMap here holds rules"),
    ] {
        desk.write("log", text);
        assert_has(&desk.run_without_rules("check log").err, &[cause]);
    }
}

#[test]
fn the_usual_mistakes_are_warnings_that_fail_a_strict_check() {
    for (rule, warning) in [
        (
            "- {key: remote_address, value: 10.0.0.0/8}",
            "for the addresses in the range, write `cidr`",
        ),
        ("- key: k\n  rate_limit:\n", "`rate_limit` is empty, so nothing is limited here"),
        (
            "- {key: k, value: , rate_limit: {unlimited: true}}",
            "`value` is empty, so the rule is for every value",
        ),
        ("- {key: k, value: 'pro '}", "starts or ends with a space"),
        (
            "- {key: k, rate_limit: {unit: day, requests_per_unit: 9, overage: 5}}",
            "`overage: 5` means 500%",
        ),
        (
            "- {key: k, rate_limit: {unit: day, requests_per_unit: 9, cost: 10}}",
            "so it refuses every request",
        ),
    ] {
        let desk = Desk::new(rule, "");
        let (lenient, strict) = (desk.run("check"), desk.run("check --strict"));
        assert_eq!([lenient.code, strict.code], [Some(0), Some(1)], "{rule}");
        assert_has(&strict.err, &[warning, "the rules have 1 warning, and --strict allows none"]);
    }
    Desk::new("- {key: masked_remote_address, value: 10.0.0.0/8}", "").run("check --strict").ok();
    weir("check --strict config").ok();
}

#[test]
fn every_fraction_can_be_a_percentage_and_explain_shows_every_field() {
    let limit = "{unit: day, requests_per_unit: 200, overage: 5%, carryover: 150%, adaptive: c, deny_after: 5m}";
    let rest = "response: {retry_jitter: 10%}
controllers: [{name: c, prometheus: 'http://127.0.0.1:1', floor: 20%, ceiling: 150%, decrease: 10%, increase: 5%,
  signals: [{query: q, low: 0.1%, high: 2%}]}]";
    let desk = Desk::new(&format!("- {{key: k, scale: 50%, rate_limit: {limit}}}\n{rest}"), "");
    desk.run("check --strict").ok();
    let fields = [
        "requests_per_unit: 100\n",
        "overage: 5%",
        "carryover: 150%",
        "charge: always",
        "deny_after: 5m",
        "adaptive: \"c\"",
        "comes to 0.5",
    ];
    assert_has(&desk.run("explain d k=v").ok(), &fields);
    assert_eq!(Weir::start(&yearly("k", 100, "overage: 5%")).admitted(110, "k=v"), 105);
}

#[test]
fn a_command_that_was_nearly_right_is_taken_or_gets_a_hint() {
    let server = Setup::bare().args("serve").rules(&yearly("user", 5, "")).start();
    let to_http = weir(&format!("call --addr 127.0.0.1:{} d user=a", server.http));
    assert_has(&to_http.err, &["is that the gRPC port (8081 by default, not the HTTP port)"]);

    let reset = tell(&managed(&yearly("user", 5, "")).start(), "reset d usr=a");
    assert_eq!(reset.code, Some(1));
    assert_has(
        &reset.err,
        &["no rule matches usr=a, so it has nothing to reset", "did you mean `user`?"],
    );

    let slip = weir("--region eu --peer us=redis://a ap=redis://:hunter2@b");
    assert!(
        slip.code == Some(2) && slip.err.contains("(hidden)") && !slip.err.contains("hunter2"),
        "{}",
        slip.err
    );
}
