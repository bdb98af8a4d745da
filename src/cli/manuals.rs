//! Man pages and shell completions, made from the `--help` text.

use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use super::args::Cli;
use super::fstab::{MountHelper, UnmountHelper};
use super::output::say;
use crate::error::{Context, Result};
use crate::text;

pub(super) fn completions(shell: Shell) -> u8 {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "regenfs", &mut script);
    say!("{}", String::from_utf8_lossy(&script).trim_end());
    0
}

pub(super) fn man_pages(folder: &Path) -> Result<u8> {
    let write = || -> std::io::Result<()> {
        std::fs::create_dir_all(folder)?;
        clap_mangen::generate_to(Cli::command(), folder)?;
        let helpers = [
            MountHelper::command().name("mount.regenfs"),
            UnmountHelper::command().name("umount.fuse.regenfs"),
        ];
        helpers.into_iter().try_for_each(|helper| {
            clap_mangen::Man::new(helper)
                .section("8")
                .generate_to(folder)
                .map(drop)
        })
    };
    write()
        .context(|| format!("cannot write to {}", text::path(folder)))
        .map(|()| 0)
}
