//! Compiles `proto/` with protox, so that building needs no `protoc`.

use std::{
    env,
    error::Error,
    fs,
    path::{Path, PathBuf},
};

use prost::Message;
use prost_types::{FileDescriptorSet, field_descriptor_proto::Type};
use tonic_prost_build::manual;

const RLS: &str = "envoy/service/ratelimit/v3/rls.proto";
const ADS: &str = "envoy/service/discovery/v3/ads.proto";
const RULES: &str = "ratelimit/config/ratelimit/v3/rls_conf.proto";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("rls.bin"), protox::compile([RLS], ["proto"])?.encode_to_vec())?;

    let mut files = protox::compile([RLS, ADS, RULES], ["proto"])?;
    decode_entries_as_bytes(&mut files);
    tonic_prost_build::configure()
        .build_transport(false)
        .bytes(".envoy")
        .include_file("protos.rs")
        .compile_fds(files)?;
    write_raw_server(&out.join("raw"))
}

/// The server's side of the service, with its messages left as bytes.
fn write_raw_server(folder: &Path) -> Result<(), Box<dyn Error>> {
    let method = manual::Method::builder()
        .name("should_rate_limit")
        .route_name("ShouldRateLimit")
        .input_type("::bytes::Bytes")
        .output_type("::bytes::Bytes")
        .codec_path("crate::server::grpc::codec::Raw");
    let service =
        manual::Service::builder().package("envoy.service.ratelimit.v3").name("RateLimitService");
    fs::create_dir_all(folder)?;
    let builder = manual::Builder::new().build_client(false).build_transport(false).out_dir(folder);
    builder.compile(&[service.method(method.build()).build()]);
    Ok(())
}

/// Envoy copies header bytes into `string` fields, and prost refuses those that are not UTF-8.
/// Only the generated code changes: reflection and JSON keep `string`.
fn decode_entries_as_bytes(files: &mut FileDescriptorSet) {
    let messages = files.file.iter_mut().flat_map(|file| &mut file.message_type);
    let nested = messages.flat_map(|message| &mut message.nested_type);
    for entry in nested.filter(|message| message.name() == "Entry") {
        entry.field.iter_mut().for_each(|field| field.set_type(Type::Bytes));
    }
}
