//! Tells the log and the `on_event` command of each change in the pool's health, once.

use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use rustix::fs::{MemfdFlags, memfd_create};
use serde_json::json;

use super::{Service, supervisor};
use crate::error::Result;
use crate::health::{Health, Symptoms};
use crate::text;

const HOOK_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_WAITING_EVENTS: usize = 64;

pub(super) struct Events {
    health: Health,
    symptoms: Option<Symptoms>,
    next_look: Duration,
    hook: Option<Sender<String>>,
}

impl Events {
    pub(super) fn new(command: &[String]) -> Events {
        let hook = (!command.is_empty()).then(|| {
            let (command, (sender, events)) = (
                command.to_vec(),
                crossbeam_channel::bounded::<String>(MAX_WAITING_EVENTS),
            );
            std::thread::spawn(move || {
                supervisor::await_boot();
                for event in events {
                    if let Err(error) = run_hook(&command, &event) {
                        log::warn!("the on_event command {:?} failed: {error}", command[0]);
                    }
                }
            });
            sender
        });
        Events {
            health: Health::Healthy,
            symptoms: None,
            next_look: Duration::ZERO,
            hook,
        }
    }

    pub(super) fn look(&mut self, service: &Service) -> Result<()> {
        let (pool, started) = (&service.owners.pool, service.owners.pool.uptime());
        service.note_lost_pages();
        let symptoms = Some(service.owners.examiner.symptoms(self.health));
        if symptoms == self.symptoms || started < self.next_look {
            return Ok(());
        }
        let status = service.status()?;
        let now = pool.uptime();
        (self.symptoms, self.next_look) = (symptoms, now + 10 * (now - started));
        let found = &status.assessment;
        let previous = std::mem::replace(&mut self.health, found.health);
        supervisor::tell(&format!(
            "STATUS=The pool is {}",
            text::name_of(&found.health)
        ));
        if previous == found.health {
            return Ok(());
        }
        match found.health {
            Health::Healthy => log::info!("the pool is healthy again"),
            Health::Degraded => log::warn!(
                "the pool is degraded; see `regenfs status {}`",
                service.file.argument()
            ),
            Health::Damaged => log::error!(
                "the pool is damaged; see `regenfs status {}`",
                service.file.argument()
            ),
        }
        let event = json!({ "event": "health", "pool": status.name, "health": found.health, "previous": previous, "status": status });
        if self
            .hook
            .as_ref()
            .is_some_and(|hook| hook.try_send(format!("{event}\n")).is_err())
        {
            log::warn!("the on_event command is too far behind, and misses this event");
        }
        Ok(())
    }
}

fn run_hook(command: &[String], event: &str) -> std::io::Result<()> {
    // A file and not a pipe, so that a command that reads nothing cannot block us.
    let mut input = std::fs::File::from(memfd_create("event", MemfdFlags::CLOEXEC)?);
    input
        .write_all(event.as_bytes())
        .and_then(|()| std::io::Seek::rewind(&mut input))?;
    let mut child = crate::fuse::outside_command(command)
        .stdin(input)
        .stdout(Stdio::null())
        .spawn()?;
    let deadline = Instant::now() + HOOK_TIMEOUT;
    while Instant::now() < deadline {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(std::io::Error::other(status.to_string())),
            None => std::thread::sleep(Duration::from_millis(50)),
        }
    }
    child.kill().and_then(|()| child.wait())?;
    Err(std::io::Error::other(
        "it took over a minute, and was killed",
    ))
}
