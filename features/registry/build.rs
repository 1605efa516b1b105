//! Compiles the `.proto` with protox, so that no `protoc` is needed.

use std::path::PathBuf;

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto/registry.proto");
    let descriptors = protox::compile(["registry.proto"], ["proto"])?;
    std::fs::write(
        PathBuf::from(std::env::var("OUT_DIR")?).join("registry.bin"),
        descriptors.encode_to_vec(),
    )?;
    Ok(tonic_prost_build::configure().build_transport(false).compile_fds(descriptors)?)
}
