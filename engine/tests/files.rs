//! The engine on real files, with sled.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::*;

async fn main(ctx: Context, input: Value) -> Flow {
    let output = ctx.activity(ECHO, &input).await?;
    if input == "waits" { ctx.signal(GO).await } else { Ok(output) }
}

pub fn builder() -> Builder {
    app(main).segment_bytes(4096).checkpoint_bytes(2048)
}

/// Finishes the runs with these numbers, and closes the log.
pub async fn fill(folder: &Path, numbers: std::ops::Range<u64>) {
    let engine = builder().open(folder).await.unwrap();
    for number in numbers {
        let run = engine
            .start(MAIN, &json!(number))
            .id(number.to_string())
            .label("all", "yes")
            .await
            .unwrap();
        assert!(run.is_new());
        run.result().await.unwrap();
        engine.publish("numbers", "number", &number).await.unwrap();
    }
    engine.shutdown().await.unwrap();
}

pub async fn assert_whole(folder: &Path, count: u64) {
    let engine = builder().open(folder).await.unwrap();
    for number in 0..count {
        let run = engine.start(MAIN, &Value::Null).id(number.to_string()).await.unwrap();
        assert_eq!((run.is_new(), run.result().await.unwrap()), (false, json!(number)));
    }
    assert_eq!(engine.count(&Filter::new().label("all", "yes")).await.unwrap(), count);
    let stream = engine.subscribe(Scope::Stream("numbers".into())).stored_only().await.unwrap();
    assert_eq!(futures_util::StreamExt::count(stream).await as u64, count);
}

pub fn files_in(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> =
        paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

/// Every file under `dir`, with its bytes.
pub fn contents_of(dir: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    files_in(dir).into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

pub fn replace_dir(from: &Path, to: &Path) {
    drop(fs::remove_dir_all(to));
    for file in files_in(from) {
        let target = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        fs::copy(file, target).unwrap();
    }
}

pub fn flip(path: &Path, at: usize) {
    let mut bytes = fs::read(path).unwrap();
    bytes[at] ^= 0x10;
    fs::write(path, bytes).unwrap();
}

#[tokio::test]
async fn a_second_writer_gets_an_error_naming_the_folder_while_readers_are_welcome() {
    let folder = tempfile::tempdir().unwrap();
    let engine = builder().open(&folder).await.unwrap();
    engine.start(MAIN, &json!("waits")).id("r").await.unwrap();
    let error = builder().open(&folder).await.unwrap_err();
    assert!(
        matches!(error, Error::Locked { .. })
            && error.to_string().contains(folder.path().to_str().unwrap()),
        "{error}"
    );
    assert_eq!(LogReader::open(&folder).unwrap().find("r").unwrap().status, Status::Running);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_folder_can_be_reopened_at_once_after_a_shutdown_or_a_drop() {
    let folder = tempfile::tempdir().unwrap();
    for number in 0..10 {
        fill(folder.path(), number..number + 1).await;
        assert_whole(folder.path(), number + 1).await;
    }
}

#[tokio::test]
async fn an_index_that_is_deleted_stale_foreign_or_damaged_loses_nothing() {
    let (folder, stale, foreign) =
        (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let index = folder.path().join("index");
    fill(foreign.path(), 100..103).await;
    fill(folder.path(), 0..10).await;
    replace_dir(&index, stale.path());
    fill(folder.path(), 10..40).await;

    let harms: [&dyn Fn(); 7] = [
        &|| fs::remove_dir_all(&index).unwrap(),
        &|| replace_dir(stale.path(), &index),
        &|| replace_dir(&foreign.path().join("index"), &index),
        &|| files_in(&index).iter().for_each(|file| fs::write(file, vec![0xA5; 3000]).unwrap()),
        &|| files_in(&index).iter().for_each(|file| fs::write(file, "").unwrap()),
        &|| (1..30).for_each(|at| flip(&index.join("0/db"), at * 97)),
        &|| fs::remove_dir_all(&index).and_then(|()| fs::write(&index, "a file")).unwrap(),
    ];
    for harm in harms {
        harm();
        assert_whole(folder.path(), 40).await;
    }
}

/// Keeps sled from opening until it is dropped: sled reads its settings from a pipe that has no writer.
struct HeldSled(PathBuf);

impl HeldSled {
    fn new(folder: &Path) -> Self {
        let settings = folder.join("index/0/conf");
        fs::remove_file(&settings).unwrap();
        assert!(std::process::Command::new("mkfifo").arg(&settings).status().unwrap().success());
        Self(settings)
    }
}

impl Drop for HeldSled {
    fn drop(&mut self) {
        // Under its new name, only a sled that is waiting already has it open.
        let pipe = self.0.with_extension("pipe");
        fs::rename(&self.0, &pipe).unwrap();
        // The writer stays, in case sled has found the pipe and not begun to wait.
        std::mem::forget(fs::File::options().read(true).write(true).open(&pipe).unwrap());
        fs::remove_file(pipe).unwrap();
    }
}

#[tokio::test]
async fn while_sled_opens_new_ids_and_streams_go_ahead_and_used_ones_wait() {
    async fn parent(ctx: Context, _: Value) -> Flow {
        ctx.child(MAIN, &json!("child")).id("new child").await
    }
    let (folder, stale) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let index = folder.path().join("index");
    fill(folder.path(), 0..5).await;
    fill(folder.path(), 5..10).await;
    replace_dir(&index, stale.path());
    fill(folder.path(), 10..15).await;
    replace_dir(stale.path(), &index);

    let held = HeldSled::new(folder.path());
    let engine = builder().workflow(CHILD, parent).open(&folder).await.unwrap();
    let (client, held) = (engine.client(), held);
    let is_new = async |id| client.start(MAIN, &Value::Null).id(id).await.unwrap().is_new();
    let new_names = async {
        let run = client.start(CHILD, &Value::Null).id("new").await.unwrap();
        assert_eq!(run.result().await.unwrap(), "child");
        assert!(!is_new("new child").await);
        assert!(client.latest("fresh").await.unwrap().is_none());
        client.publish("fresh", "number", &1).await.unwrap();
        assert!(client.latest("fresh").await.unwrap().is_some());
    };
    let release = async {
        tokio::time::timeout(seconds(60), new_names).await.expect("they must not wait for sled");
        drop(held);
    };
    // These were last heard of in the store, in the outline's later frames, and in the log alone.
    let used =
        tokio::join!(is_new("0"), is_new("9"), is_new("14"), client.latest("numbers"), release);
    assert!(matches!(used, (false, false, false, Ok(Some(_)), ())), "{used:?}");
}

#[tokio::test]
async fn an_index_that_is_ahead_of_a_restored_log_is_rebuilt() {
    let (folder, backup) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    fill(folder.path(), 0..3).await;
    replace_dir(folder.path(), backup.path());
    fill(folder.path(), 3..9).await;
    replace_dir(&folder.path().join("index"), &backup.path().join("index"));
    fill(backup.path(), 3..5).await;
    assert_whole(backup.path(), 5).await;
}

#[tokio::test]
async fn a_child_with_an_id_waits_for_an_index_that_is_being_rebuilt() {
    async fn parent(ctx: Context, _: Value) -> Flow {
        ctx.sleep(millis(1)).await?;
        Ok(json!(ctx.child(MAIN, &Value::Null).id("0").await.unwrap_err().kind()))
    }
    let folder = tempfile::tempdir().unwrap();
    fill(folder.path(), 0..50).await;
    let engine = builder().workflow(CHILD, parent).open(&folder).await.unwrap();
    engine.start(CHILD, &Value::Null).id("r").await.unwrap();
    drop(engine);
    fs::remove_dir_all(folder.path().join("index")).unwrap();
    assert_eq!(
        output(&builder().workflow(CHILD, parent).open(&folder).await.unwrap()).await,
        "already_exists"
    );
}

#[tokio::test]
async fn opening_reads_from_the_checkpoint_and_older_damage_is_reported_by_whatever_meets_it() {
    let folder = tempfile::tempdir().unwrap();
    let engine = builder().open(&folder).await.unwrap();
    engine.start(MAIN, &json!("waits")).id("r").await.unwrap();
    drop(engine);
    fill(folder.path(), 0..60).await;
    let first = files_in(&folder.path().join("segments")).remove(0);
    flip(&first, 120);
    let is_that_damage =
        |error: Error| matches!(error, Error::Damaged { file, offset: 96, .. } if file == first);

    let engine = builder().open(&folder).await.unwrap();
    assert!(is_that_damage(engine.attach("r").history().await.unwrap_err()));
    let reason = park_reason(&engine).await.to_string();
    assert!(reason.contains("0001.seg") && reason.contains("offset 96"), "{reason}");
    assert_eq!(
        engine.start(MAIN, &json!("fine")).id("new").await.unwrap().result().await.unwrap(),
        "fine"
    );
    assert!(is_that_damage(LogReader::open(&folder).unwrap_err()));

    flip(&first, 120);
    engine.attach("r").unpark().await.unwrap();
    send(&engine, json!("mended")).await;
    assert_eq!(output(&engine).await, "mended");
}

#[tokio::test]
async fn a_folder_that_is_not_a_log_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    assert!(matches!(LogReader::open(folder.path().join("absent")), Err(Error::NotALog { .. })));
    fs::create_dir(folder.path().join("index")).unwrap();
    fs::write(folder.path().join("index/thesis.txt"), "precious").unwrap();
    assert!(matches!(builder().open(&folder).await, Err(Error::NotALog { .. })));
    assert!(matches!(
        LogReader::open(folder.path().join("index/thesis.txt")),
        Err(Error::NotALog { .. })
    ));
    assert!(builder().open(folder.path().join("index/thesis.txt")).await.is_err());
    assert_eq!(files_in(folder.path()), [folder.path().join("index/thesis.txt")]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_never_mistakes_a_busy_writer_for_damage() {
    let folder = tempfile::tempdir().unwrap();
    drop(builder().open(&folder).await.unwrap());
    let path = folder.path().to_owned();
    let writer = tokio::spawn(async move { fill(&path, 0..300).await });
    let mut most_seen = 0;
    while most_seen < 300 {
        let runs = LogReader::open(&folder).unwrap().verify().unwrap().runs;
        assert!(runs >= most_seen);
        most_seen = runs;
    }
    writer.await.unwrap();
}
