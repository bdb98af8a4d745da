//! Ceph with one monitor, three BlueStore OSDs on sparse files, and a gateway.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use super::endpoint::Endpoint;
use super::{KEY_ID, Process, SECRET, isolate};
use crate::harness::{shell, wait_until};

const SETTINGS: &str = include_str!("ceph.conf");

pub struct Ceph {
    pub endpoint: Endpoint,
    /// Dropping one kills it.
    pub osds: Vec<Process>,
    _others: [Process; 2],
    folder: TempDir,
}

fn start(folder: &Path, script: &str) -> Process {
    Process::start(folder, ["env", "CEPH_CONF=ceph.conf", "sh", "-ec", script])
}

fn run(folder: &Path, script: &str) -> String {
    shell(folder, &format!("export CEPH_CONF=ceph.conf; {script}"))
}

impl Ceph {
    pub fn start() -> Ceph {
        isolate();
        let folder = tempfile::tempdir().unwrap();
        let home = folder.path();
        let settings = SETTINGS.replace("HOME", home.to_str().unwrap());
        fs::write(home.join("ceph.conf"), settings).unwrap();
        run(
            home,
            "mkdir mon osd0 osd1 osd2 rgw
             monmaptool --create --addv a '[v2:127.0.0.1:3300]' --fsid $(ceph-conf --lookup fsid) map
             ceph-mon -i a --mkfs --monmap map",
        );
        let monitor = start(home, "exec ceph-mon -i a -f");
        let osd = |id| {
            let script = format!(
                "uuid=$(cat /proc/sys/kernel/random/uuid); timeout 60 ceph osd new $uuid {id}
                 ceph-osd -i {id} --mkfs --osd-uuid $uuid --no-mon-config; exec ceph-osd -i {id} -f"
            );
            start(home, &script)
        };
        let mut osds: Vec<Process> = (0..3).map(osd).collect();
        wait_until("the OSDs are up", || {
            osds.iter_mut().for_each(|osd| osd.assert_running(home));
            osds_up(home) == 3
        });
        let mut gateway = start(home, "exec radosgw -n client.rgw -f");
        let endpoint = Endpoint(7480);
        wait_until("the gateway listens", || {
            gateway.assert_running(home);
            std::net::TcpStream::connect(("127.0.0.1", endpoint.0)).is_ok()
        });
        let user =
            format!("--uid test --display-name test --access-key {KEY_ID} --secret {SECRET}");
        run(
            home,
            &format!("timeout 60 radosgw-admin user create {user}"),
        );
        endpoint.make_bucket(|| gateway.assert_running(home));
        Ceph {
            endpoint,
            osds,
            _others: [gateway, monitor],
            folder,
        }
    }

    /// As the monitor sees it.
    pub fn osds_up(&self) -> u64 {
        osds_up(self.folder.path())
    }
}

fn osds_up(home: &Path) -> u64 {
    let json = run(home, "timeout 60 ceph osd stat --format json");
    let figures: serde_json::Value = serde_json::from_str(&json).unwrap();
    figures["num_up_osds"].as_u64().unwrap()
}
