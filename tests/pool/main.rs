//! Whole pools, through the real binary and real mounts.
//! The ignored tests need root or outside tools; `.ci/run` installs those and runs them.

mod commands;
mod crashes;
mod devices;
mod families;
mod faults;
mod filling;
mod harness;
mod healing;
mod helpers;
mod losses;
mod membership;
mod model;
mod posix;
mod programs;
mod reshaping;
mod salvage;
mod space;
mod stored;
mod system;
