//! A small real log, and a second writer of the format that follows `docs/log-format.md`.

use std::path::Path;
use std::sync::LazyLock;

use cairnflow_engine::fs::{FileSystem, MemoryFs};
use cairnflow_engine::time::{TokioClock, minutes};
use cairnflow_engine::{Engine, Timestamp};
use cairnflow_runtime::{Agent, Decision, Plan, PlanInput, RunPolicy, Runtime, Tool};

pub const FOLDER: &str = "/log";
const SEGMENT: &str = "/log/segments/0000000000000001.seg";
const MANIFEST: &str = "/log/manifest";
const SEGMENT_HEADER_BYTES: usize = 60;
const BATCH_HEADER_BYTES: usize = 36;
const FRAME_HEADER_BYTES: usize = 16;

pub struct Sample {
    /// The body of each record, in order.
    pub records: Vec<Vec<u8>>,
    /// An agent run's history.
    pub exported: String,
    manifest: Vec<u8>,
    segment_header: Vec<u8>,
}

impl Sample {
    pub fn get() -> &'static Self {
        static SAMPLE: LazyLock<Sample> = LazyLock::new(|| {
            tokio::runtime::Builder::new_current_thread()
                .enable_time()
                .start_paused(true)
                .build()
                .unwrap()
                .block_on(Sample::record())
        });
        &SAMPLE
    }

    async fn record() -> Self {
        let planner = |_, input: PlanInput| async move {
            Ok(if input.turn() == 1 { Plan::call("a.b.c", ()) } else { Plan::answer("done") })
        };
        let tool = Tool::new("a.b.c", async |_, (): ()| Ok(1)).confirm("Sure?");
        let agent =
            Agent::new("a.b", planner).tool(tool).policy(RunPolicy::new().time_budget(minutes(1)));
        let (fs, engine) = (
            MemoryFs::new(),
            Engine::builder().seed(0).clock(TokioClock::starting_at(Timestamp::from_millis(0))),
        );
        let runtime = Runtime::builder()
            .agent(agent)
            .engine(engine)
            .open_on(fs.clone(), FOLDER)
            .await
            .unwrap();
        let manifest = read(&fs, MANIFEST);
        runtime.create_session("s").await.unwrap();
        let run = runtime.agent("a.b").start("s", "Go.").id("r").await.unwrap();
        run.next_stop().await.unwrap();
        run.provide_confirmation("", Decision::approve("ada")).await.unwrap();
        run.result().await.unwrap();
        let exported = runtime.engine().run("r").history().await.unwrap().to_json_lines().unwrap();

        let (segment, mut records) = (read(&fs, SEGMENT), Vec::new());
        let (segment_header, mut rest) = segment.split_at(SEGMENT_HEADER_BYTES);
        while let Some(first) = rest.first_chunk() {
            let length = if first == b"BAT\xC4" {
                BATCH_HEADER_BYTES
            } else {
                FRAME_HEADER_BYTES + u32::from_le_bytes(*first) as usize
            };
            records
                .extend((first != b"BAT\xC4").then(|| rest[FRAME_HEADER_BYTES..length].to_vec()));
            rest = &rest[length..];
        }
        Self { records, exported, manifest, segment_header: segment_header.to_vec() }
    }

    /// A log that holds these records in one batch, with every checksum right.
    pub fn log_of(&self, records: &[Vec<u8>]) -> MemoryFs {
        let (log_and_segment_id, mut body) = (&self.segment_header[16..48], Vec::new());
        for (record, seq) in records.iter().zip(1u64..) {
            let covered = [&seq.to_le_bytes()[..], record].concat();
            let mut hasher = crc32fast::Hasher::new_with_initial(u32::from_le_bytes(
                *log_and_segment_id.first_chunk().unwrap(),
            ));
            hasher.update(&covered);
            body.extend(
                [
                    &(record.len() as u32).to_le_bytes()[..],
                    &hasher.finalize().to_le_bytes(),
                    &covered,
                ]
                .concat(),
            );
        }
        let (count, length, checksum) = (
            (records.len() as u32).to_le_bytes(),
            (body.len() as u64).to_le_bytes(),
            crc32fast::hash(&body).to_le_bytes(),
        );
        let header =
            [&b"BAT\xC4\0\0\0\0"[..], &count, &1u64.to_le_bytes(), &length, &checksum].concat();
        let placed = crc32fast::hash(
            &[log_and_segment_id, &(SEGMENT_HEADER_BYTES as u64).to_le_bytes(), &header].concat(),
        );

        let fs = MemoryFs::new();
        fs.create_dir(Path::new("/log/segments")).unwrap();
        for (path, bytes) in [
            (MANIFEST, self.manifest.clone()),
            (SEGMENT, [&self.segment_header[..], &header, &placed.to_le_bytes(), &body].concat()),
        ] {
            fs.create(Path::new(path)).unwrap().write_at(&bytes, 0).unwrap();
        }
        fs
    }
}

fn read(fs: &MemoryFs, path: &str) -> Vec<u8> {
    let file = fs.open(Path::new(path)).unwrap();
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_at(&mut bytes, 0).unwrap();
    bytes
}
