//! Gets a request carried out: by the daemon if the pool is mounted, and else in this process.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::daemon::control::{self, Server};
use crate::daemon::protocol::{Interim, Reply, Request};
use crate::daemon::{Mode, Service};
use crate::disk::RealHost;
use crate::disk::s3::Address;
use crate::error::{Context, Result};
use crate::health::is_about_drives;
use crate::jobs::JobStatus;
use crate::pool::PoolFile;
use crate::snapshots::Difference;

/// Long enough for a disk to spin up, and no longer: `status` is what people run when one hangs.
const STATUS_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) fn request(file: &PoolFile, request: &Request) -> Result<Reply> {
    let joining = request.joining_disks();
    if !file.has_stores() && joining.iter().any(|disk| Address::is_meant(disk)) {
        log::warn!("once a store has joined, releases without the feature \"s3\" refuse the pool");
    }
    let (mut bar, mut paths) = (Bar(None), Difference::default());
    let mut watch = |interim: Interim| {
        match interim {
            Interim::Job(status) => bar.show(&status),
            Interim::Paths(part) => paths.append(part),
        }
        true
    };
    let mut reply = match control::ask(file, request, &mut watch)? {
        Some(reply) => {
            if !joining.is_empty() {
                repeat_warnings(file);
            }
            reply
        }
        None => offline(file, request, &mut watch)?,
    };
    if let Reply::Difference(last) = &mut reply {
        last.append(paths);
        last.sort();
    }
    Ok(reply)
}

/// The daemon's own go to its log, where whoever has just added a disk does not look.
fn repeat_warnings(file: &PoolFile) {
    let problems = control::status(file)
        .into_iter()
        .flatten()
        .flat_map(|status| status.assessment.problems);
    problems
        .filter(|it| is_about_drives(it))
        .for_each(|warning| log::warn!("{warning}"));
}

fn offline(
    file: &PoolFile,
    request: &Request,
    watch: &mut dyn FnMut(Interim) -> bool,
) -> Result<Reply> {
    let mode = Mode {
        may_write: request.changes_pool(),
        needs_key: request.needs_key(),
        ..Mode::default()
    };
    let mut file = file.clone();
    if matches!(request, Request::Status) {
        file.settings.disk_timeout = file.settings.disk_timeout.min(STATUS_TIMEOUT);
    }
    let service = Service::open(RealHost::shared(), file, mode)?;
    if !request.awaits_job() {
        let reply = service.handle(request, watch);
        return service.stop().and(reply);
    }
    let is_interrupted = interruption()?;
    let service = service.run()?;
    // So that `status` and `job` work meanwhile.
    let server = Server::start(&service)?;
    let reply = service.handle(request, &mut |interim| {
        watch(interim) && !is_interrupted.load(Ordering::Relaxed)
    });
    service.jobs.stop();
    server.stop(|| service.stop()).and(reply)
}

/// Set by the first Ctrl-C or SIGTERM. The second ends the process.
pub(super) fn interruption() -> Result<Arc<AtomicBool>> {
    let flag = Arc::<AtomicBool>::default();
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_shutdown(signal, 1, flag.clone())
            .and_then(|_| signal_hook::flag::register(signal, flag.clone()))
            .context(|| "cannot listen for signals")?;
    }
    Ok(flag)
}

/// Draws on standard error, if that is a terminal.
struct Bar(Option<ProgressBar>);

impl Bar {
    fn show(&mut self, status: &JobStatus) {
        let bar = self.0.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("{prefix} [{wide_bar}] {msg}")
                .expect("the template is valid");
            ProgressBar::new(1)
                .with_style(style.progress_chars("=> "))
                .with_prefix(status.job.to_string())
        });
        bar.set_length(status.total_bytes.max(1));
        bar.set_position(status.done_bytes);
        bar.set_message(super::report::progress(status));
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.iter().for_each(ProgressBar::finish_and_clear);
    }
}
