//! Pins the bytes on disk. `UPDATE_GOLDEN=1 cargo test` rewrites the file, which after a release
//! only a new format version may do.

use cairnflow_engine::fs::FileSystem;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_small_log_is_stored_as_these_exact_bytes() {
    async fn main(ctx: Context, _: Value) -> Flow {
        ctx.publish("kind", &ctx.side_effect(|| 1).await?)?;
        ctx.timeout(seconds(1), ctx.signal(GO)).await?;
        echo(&ctx, "hello").await
    }
    let harness = launch(app(main)).await;
    send(&harness, json!(true)).await;
    output(&harness).await;
    let mut dump = String::new();
    for name in ["manifest", "segments/0000000000000001.seg"] {
        let file = harness.disk().open(&std::path::Path::new(Harness::FOLDER).join(name)).unwrap();
        let mut bytes = vec![0; file.size().unwrap() as usize];
        file.read_at(&mut bytes, 0).unwrap();
        dump += &format!("{name}\n");
        for line in bytes.chunks(32) {
            dump.extend(line.iter().map(|byte| format!("{byte:02x}")).chain(["\n".to_owned()]));
        }
    }
    let golden = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/small-log.hex");
    if std::env::var_os("UPDATE_GOLDEN").is_some() {
        std::fs::write(golden, &dump).unwrap();
    }
    assert_eq!(dump, std::fs::read_to_string(golden).unwrap());
}
