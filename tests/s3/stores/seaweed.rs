//! One SeaweedFS server: the `weed` on `PATH`.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};

use tempfile::TempDir;

use super::endpoint::Endpoint;
use super::{KEY_ID, Process, SECRET};
use crate::harness::shell;

/// Each has a port, and another 10000 above it for gRPC.
const PARTS: [&str; 4] = ["s3", "master", "volume", "filer"];
const GRPC_OFFSET: u16 = 10_000;

pub struct Seaweed {
    pub endpoint: Endpoint,
    options: String,
    process: Option<Process>,
    folder: TempDir,
}

/// `weed` names these by port, in `/tmp` whatever its namespace.
fn sockets(first_port: u16) -> impl Iterator<Item = PathBuf> {
    let ports = PARTS.iter().zip(first_port + GRPC_OFFSET..);
    ports.map(|(part, port)| format!("/tmp/seaweedfs-{part}-grpc-{port}.sock").into())
}

/// The first of five ports whose sockets no other server has.
fn free_ports() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    loop {
        let slot = (std::process::id() * 50 + TAKEN.fetch_add(1, Ordering::Relaxed)) % 1999;
        let port = 10_000 + 5 * slot as u16;
        if !sockets(port).any(|path| path.exists()) {
            return port;
        }
    }
}

impl Seaweed {
    pub fn start() -> Seaweed {
        let [server] = Seaweed::several();
        server
    }

    /// They start side by side.
    pub fn several<const COUNT: usize>() -> [Seaweed; COUNT] {
        let mut servers = std::array::from_fn(|_| Seaweed::stopped());
        servers.iter_mut().for_each(Seaweed::launch);
        servers.iter_mut().for_each(Seaweed::wait);
        servers
    }

    /// Also serves TLS. Returns the URL for that, and the certificate of its private authority.
    pub fn with_tls() -> (Seaweed, String, PathBuf) {
        let mut server = Seaweed::stopped();
        shell(
            server.folder.path(),
            "new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 2'
             $new -subj /CN=authority -keyout ca.key -out ca.pem
             $new -subj /CN=store -keyout tls.key -out tls.pem -CA ca.pem -CAkey ca.key \
                 -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
        );
        let port = server.endpoint.0 + PARTS.len() as u16;
        server.options +=
            &format!(" -s3.port.https={port} -s3.cert.file=tls.pem -s3.key.file=tls.key");
        server.resume();
        let authority = server.folder.path().join("ca.pem");
        (server, format!("https://127.0.0.1:{port}"), authority)
    }

    fn stopped() -> Seaweed {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_ports());
        let identities = serde_json::json!({"identities": [{
            "name": "test",
            "credentials": [{"accessKey": KEY_ID, "secretKey": SECRET}],
            "actions": ["Admin", "Read", "Write", "List", "Tagging"],
        }]});
        fs::write(folder.path().join("s3.json"), identities.to_string()).unwrap();
        let ports = PARTS.iter().zip(port..);
        Seaweed {
            endpoint: Endpoint(port),
            options: ports
                .map(|(part, port)| format!(" -{part}.port={port}"))
                .collect(),
            process: None,
            folder,
        }
    }

    /// Without peers the master holds no election, which would take five seconds. It still takes no
    /// object for its first fifteen.
    fn launch(&mut self) {
        let line = "weed -logtostderr server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1
            -master.telemetry=false -master.peers=none -master.volumeSizeLimitMB=1024 -volume.max=100
            -s3 -s3.config=s3.json -s3.port.iceberg=0
            -s3.localSocket=s3.sock -filer.localSocket=filer.sock";
        let words = line.split_whitespace();
        let words = words.chain(self.options.split_whitespace());
        self.process = Some(Process::start(self.folder.path(), words));
    }

    fn wait(&mut self) {
        let process = self.process.as_mut().unwrap();
        self.endpoint
            .make_bucket(|| process.assert_running(self.folder.path()));
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// With the objects and the port that it had.
    pub fn resume(&mut self) {
        self.launch();
        self.wait();
    }
}

impl Drop for Seaweed {
    fn drop(&mut self) {
        self.kill();
        sockets(self.endpoint.0).for_each(|path| drop(fs::remove_file(path)));
    }
}
