//! check, explain, call and healthcheck.

use crate::prelude::*;

#[test]
fn check_reads_files_as_one_set_and_shows_each_problem() {
    let folder = tempfile::TempDir::new().unwrap();
    let write = |name, text: &str| fs::write(folder.path().join(name), text).unwrap();
    let check = |line: &str| run(binary().current_dir(folder.path()).args(line.split(' ')));
    write("a.yaml", &domain("- {key: k, rate_limit: {unit: day}}"));
    write("notes.txt", "not: [rules");
    let warned = check("check .");
    assert_has(&warned.err, &["a.yaml:3: warning: the limit has no `requests_per_unit`"]);
    assert_eq!(warned.ok(), "ok: 1 file, 1 domain, 1 rule\n");

    write("b.json", r#"{"domain": "d"}"#);
    assert_has(
        &check("check a.yaml b.json").err,
        &["b.json:1: error: duplicate domain `d`, already defined at a.yaml:1"],
    );
    run(binary().arg("check").arg(folder.path()).env("MERGE_DOMAIN_CONFIG", "true")).ok();

    write(
        "c.yml",
        "domain: c\ndescriptors:\n- key: k\n  shadow_mod: true\n  rate_limit: {unit: dai}",
    );
    let refused = check("check c.yml");
    assert_eq!((refused.code, refused.out.as_str()), (Some(1), ""));
    assert_has(
        &refused.err,
        &[
            "c.yml:4: error: ",
            "did you mean `shadow_mode`?\n      shadow_mod: true\n      ^\n",
            "c.yml:5: error: ",
            "did you mean `day`?",
        ],
    );

    fs::File::create(folder.path().join("huge.yaml")).unwrap().set_len(1 << 32).unwrap();
    assert_has(&check("check huge.yaml").err, &["huge.yaml", "larger than 64 MiB"]);
}

#[test]
fn explain_shows_the_rule_or_where_matching_stopped() {
    let out = weir("explain --rules config tiers tier=pro,user=alice tier=pro,usr=alice").ok();
    assert_has(
        &out,
        &["matches tier=pro,user at config/tiers.yaml:7\n  1000 per hour, token_bucket, burst 100"],
    );
    assert_has(
        &out,
        &["no rule matches", "stopped at entry 2, `usr=alice`", "did you mean `user`?"],
    );
    assert_has(&weir("explain --rules config tier user=a").ok(), &["did you mean `tiers`?"]);
    assert_has(&weir("explain --rules config tiers =a").err, &["KEY=VALUE"]);
}

#[test]
fn call_prints_a_readable_answer_or_json() {
    let server = Setup::bare().args("--rules config").start();
    let call = |line: &str| weir(&format!("call --addr 127.0.0.1:{} {line}", server.grpc));
    let out = call("--hits 5 api user=alice other=x").ok();
    assert_has(
        &out,
        &[
            "OK\n  user=alice: OK, 0 left of 10 per minute, resets in 30s\n  other=x: OK, no limit applies\n",
        ],
    );
    assert_has(&call("--hits 5 api user=alice").ok(), &["OVER_LIMIT\n", "header Retry-After: "]);
    let answer: serde_json::Value =
        serde_json::from_str(&call("--json --refund --hits 9 api user=alice").ok()).unwrap();
    assert_eq!(answer["statuses"][0]["limitRemaining"], 5);

    let absent = weir(&format!("call --addr 127.0.0.1:{} api user=a", free_port()));
    assert!(absent.code == Some(1) && absent.err.contains("Connection refused"), "{}", absent.err);
}

#[test]
fn healthcheck_needs_no_shell_and_no_arguments() {
    let server = Weir::start("- key: k");
    let check = |port: u16| run(binary().arg("healthcheck").env("PORT", port.to_string())).code;
    assert_eq!([check(server.http), check(free_port())], [Some(0), Some(1)]);
}

#[test]
fn commands_read_rules_under_the_servers_rule_defaults() {
    let setup = Setup::new(&yearly("k", 1, ""));
    let path = setup.folder.path().join("rules.yaml");
    let defaults = r#"{"defaults":{"algorithm":"gcra"}}"#;
    let line = format!("explain --rules {} --rule-defaults {defaults} d k=v", path.display());
    assert_has(&weir(&line).ok(), &["1 per year, gcra"]);
    let checked = run(binary().env("WEIR_RULE_DEFAULTS", "response: 1").arg("check").arg(path));
    assert_has(&checked.err, &["--rule-defaults:1: `response` must be a map"]);
}

#[test]
fn an_empty_variable_is_unset_and_a_switch_may_have_a_value() {
    let setup =
        Setup::new(&yearly("k", 1, "")).envs("WEIR_ADOPT_COUNTS= WEIR_REDIS= WEIR_REPLICAS=");
    assert_eq!(setup.start().admitted(2, "k=v"), 1);
    assert!(Setup::new("- key: k").args("--adopt-counts=false").start().passes("k=v"));
    assert_has(&Setup::new("- key: k").args("--adopt-counts=true").fails().1, &["needs --redis"]);
}

#[test]
fn bash_completes_commands_and_flags() {
    let script = weir("completions bash").ok();
    let complete = |words: &str, at: usize| {
        let ask = format!(
            r#"COMP_WORDS=({words}) COMP_CWORD={at}; _weir weir "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"; echo "${{COMPREPLY[*]}}""#
        );
        run(tool("bash").args(["-c", &format!("{script}\n{ask}")])).ok()
    };
    assert_eq!(
        [complete("weir sim", 1), complete("weir check --st", 2)],
        ["simulate\n", "--strict\n"]
    );
    assert_has(&weir("completions csh").err, &["bash", "zsh", "fish"]);
}

#[test]
fn an_empty_number_of_threads_is_unset_and_a_bad_one_is_named() {
    let setup = |threads| Setup::new(&yearly("k", 1, "")).env("TOKIO_WORKER_THREADS", threads);
    assert!(setup("").start().passes("k=v"));
    let (code, log) = setup("0").fails();
    assert_eq!(code, Some(2));
    assert_has(&log, &[r#"TOKIO_WORKER_THREADS="0": must be a number from 1 to 1024"#]);
}
