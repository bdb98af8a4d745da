//! Whole pools, through the real binary and real mounts.
//! The ignored tests need root or outside tools; `.ci/run` installs those and runs them.

mod answers;
mod commands;
mod containers;
mod crashes;
mod devices;
mod durability;
mod families;
mod faults;
mod filling;
mod harness;
mod healing;
mod helpers;
mod index;
mod kills;
mod losses;
mod maps;
mod membership;
mod model;
mod mounting;
mod posix;
mod privileges;
mod programs;
mod racks;
mod reshaping;
mod salvage;
mod small;
mod space;
mod spinning;
mod stored;
mod stress;
mod swapping;
mod system;
mod verdict;
