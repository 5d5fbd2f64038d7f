//! New rules, however they are put in place.

use std::{os::unix::fs::symlink, path::Path};

use crate::{load::Load, prelude::*};

fn rules(size: u64) -> String {
    domain(&yearly("k", size, ""))
}

fn size(weir: &Weir) -> u32 {
    weir.ask(request("k=v").hits(0)).statuses[0].current_limit.as_ref().unwrap().requests_per_unit
}

fn loads(weir: &Weir) -> [f64; 2] {
    ["success", "error"]
        .map(|result| weir.metric(&format!("ratelimit_service_config_load_{result}"), &[]))
}

fn swap_link(link: &Path, target: &str) {
    let draft = link.with_file_name("..draft");
    symlink(target, &draft).unwrap();
    fs::rename(draft, link).unwrap();
}

fn publish(folder: &Path, size: u64) {
    fs::create_dir_all(folder).unwrap();
    fs::write(folder.join("rules.yaml"), rules(size)).unwrap();
}

#[test]
fn a_write_a_rename_and_sighup_reload_without_dropping_a_call_or_a_count() {
    let weir = Weir::start(&rules(1_000_000));
    let load = Load::start(&[&weir], &["k=v".into()]);
    weir.reloads(|| fs::write(weir.rule_file(), rules(2_000_000)).unwrap());
    assert_eq!(size(&weir), 2_000_000);
    weir.rewrite(&rules(3_000_000));
    weir.reloads(|| weir.process.signal(Signal::HUP));
    load.round();
    let calls = load.finish()[0].calls;
    assert_eq!((weir.left("k=v"), loads(&weir)), (3_000_000 - calls, [4.0, 0.0]));
    assert_eq!(weir.metric("ratelimit_service_rate_limit_total_hits", &[]), f64::from(calls));
}

#[test]
fn a_config_maps_link_swap_is_one_clean_reload() {
    for by_flag in [true, false] {
        let setup = Setup::bare();
        let (root, folder) = (setup.folder.path().to_owned(), setup.folder.path().join("config"));
        publish(&folder.join("..1"), 1);
        symlink("..1", folder.join("..data")).unwrap();
        symlink("..data/rules.yaml", folder.join("rules.yaml")).unwrap();
        let weir = if by_flag {
            setup.env("WEIR_RULES", &folder)
        } else {
            setup.env("RUNTIME_ROOT", root)
        }
        .start();
        weir.reloads(|| {
            publish(&folder.join("..2"), 2);
            swap_link(&folder.join("..data"), "..2");
            fs::remove_dir_all(folder.join("..1")).unwrap();
        });
        assert_eq!((size(&weir), loads(&weir)), (2, [2.0, 0.0]));
    }
}

#[test]
fn a_swapped_root_link_is_followed_and_an_editors_backup_is_not_read() {
    let setup = Setup::bare();
    let base = setup.folder.path().to_owned();
    publish(&base.join("1/config"), 1);
    symlink("1", base.join("current")).unwrap();
    let weir = setup.env("RUNTIME_ROOT", base.join("current")).start();
    publish(&base.join("2/config"), 2);
    fs::write(base.join("2/config/rules.yaml~"), rules(1)).unwrap();
    weir.reloads(|| swap_link(&base.join("current"), "2"));
    assert_eq!((size(&weir), loads(&weir)), (2, [2.0, 0.0]));
}

#[test]
fn a_bad_reload_keeps_the_old_rules_and_says_why() {
    let weir = Weir::start(&rules(7));
    weir.rewrite(&(yearly("k", 1, "") + &yearly("k", 2, "")));
    assert_has(&weir.log(), &["rules.yaml:4: duplicate descriptor `k`, already defined at line 3"]);
    weir.rewrite("");
    weir.reloads(|| fs::remove_file(weir.rule_file()).unwrap());
    assert_eq!(
        (size(&weir), loads(&weir), weir.metric("weir_rules_stale", &[])),
        (7, [1.0, 3.0], 1.0)
    );
    weir.rewrite(&yearly("other", 1, ""));
    assert_eq!(weir.metric("weir_rules_stale", &[]), 0.0);
    assert!(!weir.metrics().contains("key1=\"k\""));
}
