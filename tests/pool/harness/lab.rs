//! Real disks: ext4 on loop devices that we make ourselves. Needs root.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Instant;

use super::{MIB, Pool, shell};

const BLKIO: &str = "/sys/fs/cgroup/blkio";

pub struct Device {
    /// Such as `loop3`.
    name: String,
    pub point: PathBuf,
}

impl Device {
    pub fn path(&self) -> String {
        format!("/dev/{}", self.name)
    }

    fn attribute(&self, name: &str) -> String {
        fs::read_to_string(format!("/sys/block/{}/{name}", self.name))
            .unwrap()
            .trim()
            .to_owned()
    }

    fn count(&self, field: usize) -> u64 {
        self.attribute("stat")
            .split_whitespace()
            .nth(field)
            .unwrap()
            .parse()
            .unwrap()
    }

    /// As the device itself counts them.
    pub fn bytes_read(&self) -> u64 {
        self.count(2) * 512
    }

    pub fn reads(&self) -> u64 {
        self.count(0)
    }

    pub fn flushes(&self) -> u64 {
        self.count(15)
    }

    /// Makes the kernel forget all that it has cached of the device.
    pub fn remount(&self) {
        self.run("umount POINT; mount DEVICE POINT");
    }

    /// Something else takes all but so much of the device, and the pool's ballast is spent.
    pub fn leave(&self, bytes: usize) {
        self.run(&format!(
            "rm -f POINT/other POINT/disk/ballast; sync -f POINT
             fallocate -l $(($(df -B1 --output=avail POINT | tail -1) - {bytes})) POINT/other"
        ));
    }

    /// Runs a script on the mounted device, after checking that it is ours that is mounted there.
    pub fn run(&self, script: &str) {
        let device = self.point.metadata().unwrap().dev();
        assert_eq!(
            format!(
                "{}:{}",
                rustix::fs::major(device),
                rustix::fs::minor(device)
            ),
            self.attribute("dev")
        );
        let script = script
            .replace("POINT", self.point.to_str().unwrap())
            .replace("DEVICE", &self.path());
        shell("/".as_ref(), &script);
    }
}

/// Declare it before the pool that uses it, so that it is dropped after.
pub struct Lab {
    pub devices: Vec<Device>,
    cgroup: Option<PathBuf>,
    folder: tempfile::TempDir,
}

impl Lab {
    pub fn new(sizes_mib: &[usize]) -> Lab {
        Lab::inside(&std::env::temp_dir(), sizes_mib).formatted()
    }

    fn empty(parent: &Path) -> Lab {
        let folder = tempfile::Builder::new()
            .prefix("regenfs-lab-")
            .tempdir_in(parent)
            .unwrap();
        fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
        Lab {
            devices: Vec::new(),
            cgroup: None,
            folder,
        }
    }

    fn attach(&mut self, image: &Path) {
        let (root, at) = (self.folder.path(), self.devices.len());
        let device = shell(
            root,
            &format!(
                "mkdir {at}; losetup -f --show --direct-io=on {}",
                image.display()
            ),
        );
        self.devices.push(Device {
            name: device.trim().trim_start_matches("/dev/").to_owned(),
            point: root.join(at.to_string()),
        });
    }

    /// Blank devices, whose images are in this directory.
    pub fn inside(parent: &Path, sizes_mib: &[usize]) -> Lab {
        let mut lab = Lab::empty(parent);
        for (at, size) in sizes_mib.iter().enumerate() {
            let image = lab.folder.path().join(format!("{at}.img"));
            fs::File::create(&image)
                .unwrap()
                .set_len((size * MIB) as u64)
                .unwrap();
            lab.attach(&image);
        }
        lab
    }

    #[allow(dead_code, reason = "for the benchmarks")]
    pub fn over(images: &[PathBuf]) -> Lab {
        let mut lab = Lab::empty(&std::env::temp_dir());
        images.iter().for_each(|image| lab.attach(image));
        lab
    }

    pub fn formatted(self) -> Lab {
        self.formatted_with("")
    }

    /// With further options of `mkfs.ext4`.
    pub fn formatted_with(self, more: &str) -> Lab {
        let options = "-q -b 4096 -m0 -E nodiscard,lazy_itable_init=0,lazy_journal_init=0";
        for device in &self.devices {
            let (path, point) = (device.path(), device.point.display());
            shell(
                self.folder.path(),
                &format!("mkfs.ext4 {options} {more} {path}; mount {path} {point}"),
            );
        }
        self
    }

    /// A pool with a directory on each device.
    pub fn pool(&self, arguments: &str) -> Pool {
        self.fill(Pool::blank(), &self.devices, arguments)
    }

    /// The same, but the last device holds the index.
    pub fn pool_with_index(&self, arguments: &str) -> Pool {
        let (pool, (last, others)) = (Pool::blank(), self.devices.split_last().unwrap());
        std::os::unix::fs::symlink(&last.point, pool.path("index")).unwrap();
        self.fill(pool, others, arguments)
    }

    fn fill(&self, blank: Pool, devices: &[Device], arguments: &str) -> Pool {
        let disk = |device: &Device| format!("{}/disk", device.point.display());
        let mut pool = blank.on(devices.iter().map(disk).collect(), arguments);
        pool.cgroup.clone_from(&self.cgroup);
        pool
    }

    pub fn bytes_read(&self) -> u64 {
        self.devices.iter().map(Device::bytes_read).sum()
    }

    #[allow(dead_code, reason = "for the benchmarks")]
    pub fn can_throttle() -> bool {
        Path::new(BLKIO).exists()
    }

    /// The MB/s that one throttled device gives a plain `"write"`, or a `"read"` of what that wrote.
    #[allow(dead_code, reason = "for the benchmarks")]
    pub fn speed(&self, device: usize, direction: &str, bytes: usize) -> f64 {
        let ends = match direction {
            "write" => "if=/dev/zero of=POINT/probe oflag=direct conv=fsync",
            _ => "if=POINT/probe of=/dev/null iflag=direct",
        };
        let (cgroup, count, started) = (
            self.cgroup.as_ref().unwrap().display(),
            bytes / MIB,
            Instant::now(),
        );
        self.devices[device].run(&format!(
            "echo $$ > {cgroup}/cgroup.procs; dd {ends} bs=1M count={count}"
        ));
        bytes as f64 / 1e6 / started.elapsed().as_secs_f64()
    }

    /// Limits each device for the pool's commands from now on.
    pub fn throttle(&mut self, pool: &mut Pool, bytes_per_second: u64) {
        let cgroup = Path::new(BLKIO).join(self.folder.path().file_name().unwrap());
        fs::create_dir_all(&cgroup).unwrap();
        (self.cgroup, pool.cgroup) = (Some(cgroup.clone()), Some(cgroup.clone()));
        for device in 0..self.devices.len() {
            self.limit(device, "read", bytes_per_second);
            self.limit(device, "write", bytes_per_second);
        }
    }

    /// Zero lifts the limit.
    pub fn limit(&self, device: usize, direction: &str, bytes_per_second: u64) {
        let file = self
            .cgroup
            .as_ref()
            .unwrap()
            .join(format!("blkio.throttle.{direction}_bps_device"));
        fs::write(
            file,
            format!(
                "{} {bytes_per_second}",
                self.devices[device].attribute("dev")
            ),
        )
        .unwrap();
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        for Device { name, point } in &self.devices {
            let _ = rustix::mount::unmount(point, rustix::mount::UnmountFlags::DETACH);
            let _ = std::process::Command::new("losetup")
                .arg("-d")
                .arg(format!("/dev/{name}"))
                .status();
        }
        let _ = self.cgroup.as_ref().map(fs::remove_dir);
    }
}
