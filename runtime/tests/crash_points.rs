//! The scenario, crashed after every single record of its log.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use cairnflow_engine::fs::{File, FileSystem, Lock, OsFs};
use cairnflow_engine::time::TokioClock;
use cairnflow_engine::{Engine, Timestamp};

use crate::scenario;
use crate::support::*;

/// Real files that take so many more records and then nothing. Syncs are left out, since only the
/// process dies.
#[derive(Clone)]
struct Dying(Arc<AtomicI64>);

struct DyingFile(Box<dyn File>, Dying);

impl Dying {
    fn check(&self) -> io::Result<()> {
        if self.0.load(Ordering::Relaxed) > 0 { Ok(()) } else { Err(io::Error::other("crashed")) }
    }

    fn wrap(&self, file: impl FnOnce() -> io::Result<Box<dyn File>>) -> io::Result<Box<dyn File>> {
        self.check()?;
        Ok(Box::new(DyingFile(file()?, self.clone())))
    }
}

impl FileSystem for Dying {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        OsFs.create_dir(path)
    }
    fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        OsFs.list(dir)
    }
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.wrap(|| OsFs.create(path))
    }
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        OsFs.open(path)
    }
    fn open_writable(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.wrap(|| OsFs.open_writable(path))
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        OsFs.rename(from, to)
    }
    fn remove(&self, path: &Path) -> io::Result<()> {
        OsFs.remove(path)
    }
    fn sync_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }
    fn try_lock(&self, path: &Path) -> io::Result<Option<Lock>> {
        OsFs.try_lock(path)
    }
    fn blocks(&self) -> bool {
        false
    }
}

impl File for DyingFile {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.read_at(buffer, offset)
    }
    /// Walks a batch as `docs/log-format.md` lays it out.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.1.check()?;
        let mut end = if bytes.starts_with(b"BAT\xC4\0\0\0\0") { 36 } else { bytes.len() };
        while end + 4 < bytes.len() && self.1.check().is_ok() {
            end += 16 + u32::from_le_bytes(bytes[end..end + 4].try_into().unwrap()) as usize;
            self.1.0.fetch_sub(1, Ordering::Relaxed);
        }
        self.0.write_at(&bytes[..end.min(bytes.len())], offset)
    }
    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.truncate(size)
    }
    fn sync(&self) -> io::Result<()> {
        self.1.check()
    }
}

/// All that must not depend on where the crash came.
#[derive(Debug, PartialEq)]
struct Story {
    outcome: RunOutcome,
    transcripts: Vec<Value>,
    /// By run and tool call: the events, in order, that no reset has withdrawn.
    events: BTreeMap<String, Vec<String>>,
}

/// Call ids hold a random tag for each run, which depends on when the run began.
fn without_tags(text: &str) -> String {
    let is_tag = |word: &str| word.len() == 12 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    text.split('_').filter(|word| !is_tag(word)).collect::<Vec<_>>().join("_")
}

async fn story(runtime: &Runtime, outcome: RunOutcome) -> Story {
    let (mut transcripts, mut events) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
    for record in runtime.stores().runs.list(&RunFilter::new(), None, 10).await.unwrap().items {
        let run = runtime.attach(&record.run_id);
        transcripts.push(without_tags(&json!(run.transcript().await.unwrap()).to_string()).into());
        let mut standing = Vec::<HookEvent>::new();
        for event in run.hooks(Cursor::START).await.unwrap().try_collect::<Vec<_>>().await.unwrap()
        {
            match &event.hook {
                Hook::AttemptReset { call, .. } => standing.retain(|earlier| {
                    earlier.attempt.as_ref().is_none_or(|attempt| attempt.call != *call)
                }),
                _ => standing.push(event),
            }
        }
        for mut hook in standing.iter().map(|event| json!(event.hook)) {
            hook["payload"].as_object_mut().unwrap().remove("duration");
            let lane = format!("{} {}", record.run_id, hook["payload"]["tool_call_id"]);
            events.entry(without_tags(&lane)).or_default().push(without_tags(&hook.to_string()));
        }
    }
    Story { outcome, transcripts, events }
}

#[tokio::test(start_paused = true)]
async fn a_crash_after_any_record_changes_neither_outcome_nor_transcript_nor_events() {
    let clock = TokioClock::starting_at(Timestamp::from_millis(0));
    let open = async |records: i64, folder: &Path| {
        let builder = scenario::builder().engine(Engine::builder().clock(clock));
        builder.open_on(Dying(Arc::new(records.into())), folder).await.unwrap()
    };
    let folder = tempfile::tempdir().unwrap();
    let runtime = open(i64::MAX, folder.path()).await;
    let expected = story(&runtime, scenario::play(&runtime).await.unwrap()).await;
    let (records, calls) =
        (replay_tool("verify", folder.path())["records"].as_i64().unwrap(), notes());
    assert!(
        records > 30 && calls.len() == 4 && expected.transcripts.len() == 2,
        "{records} records, {calls:?}"
    );

    let mut resets = 0;
    for crash_after in 1..=records {
        let folder = tempfile::tempdir().unwrap();
        let runtime = open(crash_after, folder.path()).await;
        let seen = tokio::spawn(futures_util::StreamExt::collect::<Vec<_>>(
            runtime.hooks(Cursor::START).await.unwrap(),
        ));
        assert!(scenario::play(&runtime).await.is_err(), "no crash after record {crash_after}");
        drop(runtime);
        let seen: Vec<_> = seen.await.unwrap().into_iter().flatten().collect();
        notes();

        let runtime = open(i64::MAX, folder.path()).await;
        assert_eq!(
            story(&runtime, scenario::play(&runtime).await.unwrap()).await,
            expected,
            "after record {crash_after}"
        );
        let mut all = runtime.hooks(Cursor::START).await.unwrap();
        for event in &seen {
            assert_eq!(
                &all.next().await.unwrap().unwrap(),
                event,
                "an event was taken back after record {crash_after}"
            );
        }
        let had_ended = |call: &String| {
            seen.iter().any(|event| matches!(&event.hook, Hook::ToolResultReceived(end) if end.result == **call && end.tool_name != DELEGATE))
        };
        assert!(
            !notes().iter().any(had_ended),
            "a finished call ran again after record {crash_after}"
        );
        resets += runtime
            .stores()
            .run_log
            .list("r", None, 999)
            .await
            .unwrap()
            .items
            .iter()
            .filter(|event| matches!(event.hook, Hook::AttemptReset { .. }))
            .count();
        assert_eq!(replay_tool("replay", folder.path())["matched"], 2);
    }
    assert!(resets > 10, "only {resets} crashes came during an attempt");
}
