//! Tests of the codes through their public API: a module for each family, on one harness.

mod clay;
mod det;
mod engine;
mod gsd;
mod gsrc;
mod harness;
mod layers;
mod less;
mod manual;
mod msr;
mod reference;
mod rs;
mod spec;
mod split_tower;
mod tamo_barg;
mod tower;
