//! TLS on the gRPC port.

use crate::{certs::Certs, prelude::*};

const SERVER: &str =
    "GRPC_SERVER_USE_TLS=true GRPC_SERVER_TLS_CERT=@server.crt GRPC_SERVER_TLS_KEY=@server.key";
const MUTUAL: &str = "GRPC_CLIENT_TLS_CACERT=@ca.crt GRPC_CLIENT_TLS_SAN=client.test";
const AS_CLIENT: &str = "-cacert @ca.crt -cert @client.crt -key @client.key";

fn grpcurl_connects(weir: &Weir, flags: &str) -> bool {
    let address = format!("localhost:{}", weir.grpc);
    run(tool("grpcurl")
        .args(["-connect-timeout", "3"])
        .args(flags.split(' '))
        .args([&address, "list"]))
    .code
        == Some(0)
}

#[test]
fn mutual_tls_admits_only_the_named_client_of_the_right_ca() {
    let (certs, other) = (Certs::new(), Certs::new());
    let server =
        Setup::new(&yearly("k", 5, "")).envs(&certs.fill(SERVER)).envs(&certs.fill(MUTUAL)).start();
    assert!(grpcurl_connects(&server, &certs.fill(AS_CLIENT)));
    let call = |flags: &str| weir(&format!("call --addr localhost:{} {flags} d k=v", server.grpc));
    let trust = certs.fill("--cacert @ca.crt");
    assert_has(
        &call(&certs.fill("--cacert @ca.crt --cert @client.crt --key @client.key")).ok(),
        &["4 left"],
    );
    for flags in [
        "--hits 1".into(),
        trust.clone(),
        certs.fill("--cacert @ca.crt --cert @stranger.crt --key @stranger.key"),
        format!("{trust} {}", other.fill("--cert @client.crt --key @client.key")),
    ] {
        assert_eq!(call(&flags).code, Some(1), "{flags}");
    }
    assert_eq!(server.metric("ratelimit_service_total_requests", &[]), 1.0);
}

#[test]
fn new_connections_use_a_rotated_certificate_key_and_ca() {
    let (live, old, new) = (Certs::new(), Certs::new(), Certs::new());
    let install = |from: &Certs, file| _ = fs::copy(from.path(file), live.path(file)).unwrap();
    ["ca.crt", "server.crt", "server.key"].into_iter().for_each(|file| install(&old, file));
    let weir = Setup::new("- key: k").envs(&live.fill(SERVER)).envs(&live.fill(MUTUAL)).start();

    // Half rotated, the certificate does not fit the key, and the old pair goes on.
    install(&new, "server.crt");
    assert!(grpcurl_connects(&weir, &old.fill(AS_CLIENT)));
    ["ca.crt", "server.key"].into_iter().for_each(|file| install(&new, file));
    assert!(grpcurl_connects(&weir, &new.fill(AS_CLIENT)));
    assert!(!grpcurl_connects(
        &weir,
        &format!("-insecure {}", old.fill("-cert @client.crt -key @client.key"))
    ));
}

#[test]
fn a_key_that_does_not_fit_stops_the_start() {
    let certs = Certs::new();
    let setup = Setup::new("- key: k")
        .envs(&certs.fill(SERVER))
        .env("GRPC_SERVER_TLS_KEY", certs.path("client.key"));
    assert_has(&setup.fails().1, &["cannot use", "server.crt", "client.key"]);
}
