//! Export, import and fork.

use crate::support::*;

fn export(log: &TempDir, rest: &[&str]) -> String {
    String::from_utf8(command("export", log.path(), rest).output().unwrap().stdout).unwrap()
}

fn import(bytes: &[u8]) -> (TempDir, PathBuf, (i32, String)) {
    let folder = tempfile::tempdir().unwrap();
    let (file, log) = (folder.path().join("runs.jsonl"), folder.path().join("log"));
    fs::write(&file, bytes).unwrap();
    let said = tool("import", &log, &[file.to_str().unwrap()]);
    (folder, log, said)
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_exported_imports_the_same_however_it_was_saved() {
    let (log, worker) = worker().await;
    place_order(&worker, "Zoë").await;
    let text = export(&log, &[]);
    let marked = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    let transcript =
        |log: &Path| as_json("show", log, &["done", "--at", "4"]).1["moment"]["transcript"].take();
    for bytes in [
        text.clone().into_bytes(),
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
    ] {
        let (_folder, copy, (code, said)) = import(&bytes);
        assert!(
            code == 0 && said.contains("imported 3 runs") && said.contains("\"waiting\" is open"),
            "{said}"
        );
        assert_eq!(transcript(&copy), transcript(log.path()));
        assert_eq!(counts(&as_json("replay", &copy, &[]).1), [&json!(2), &json!(0), &json!(1)]);
        assert!(
            tool("show", &copy, &["Zoë"]).0 == 0
                && tool("show", &copy, &["waiting"]).1.contains("Unpark the run")
        );
    }
    assert_eq!(export(&log, &["--workflow", "order"]), export(&log, &["Z"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_cannot_be_read_for_certain_is_refused_with_the_cause_and_makes_no_log() {
    let (log, worker) = worker().await;
    place_order(&worker, "Zoë").await;
    let text = export(&log, &["Zoë"]);
    let table = [
        (text.chars().map(|character| character as u8).collect(), "line 1 has the byte 0xeb"),
        (utf16(&text, u16::to_le_bytes), "UTF-16 without a byte-order mark"),
        (text.as_bytes()[..text.len() - 9].to_vec(), "EOF while parsing"),
        (
            text.lines().skip(1).collect::<Vec<_>>().join("\n").into_bytes(),
            "does not begin by opening a run",
        ),
        (text.repeat(2).into_bytes(), "it is there twice"),
        (Vec::new(), "it is empty"),
    ];
    for (bytes, cause) in table {
        let (_folder, copy, (code, said)) = import(&bytes);
        assert!(code == 2 && said.contains(cause) && !copy.exists(), "{cause}: {said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn commands_that_write_name_the_call_to_use_while_a_worker_holds_the_log() {
    let (log, worker) = worker().await;
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, export(&log, &["done"])).unwrap();
    let table = [
        (tool("fork", &log, &["done", "--at", "2"]), "POST /v1/runs/{id}/fork"),
        (tool("import", &log, &[file.path().to_str().unwrap()]), "storage::import"),
        (tool("compact", &log, &[]), "Engine::compact"),
    ];
    for ((code, said), call) in table {
        assert!(
            code == 2 && said.contains("held by another writer") && said.contains(call),
            "{said}"
        );
    }

    worker.shutdown().await.unwrap();
    assert_eq!(as_json("fork", &log, &["wait", "--at", "2", "--id", "again"]).1["run_id"], "again");
    let worker = builder().open(&log).await.unwrap();
    assert_eq!(worker.attach("again").result().await.unwrap().text(), Some(NASTY));
}
