//! The regular packing that a code is built on: named by `design`, or spelled out by `blocks`.

use super::geometry::Field;
use crate::code::family::{MAX_SHARDS, Params, Refusal, closest, number, quoted};

/// Distinct blocks of one size over the points `0..points`, each of which is in equally many.
pub(super) struct Design {
    /// The canonical `key=value`.
    pub spec: String,
    /// Each ascending.
    pub blocks: Vec<Vec<usize>>,
    pub points: usize,
    /// The paper's t: how many blocks hold each point.
    pub degree: usize,
    /// The paper's a: the most points that two blocks share.
    pub overlap: usize,
}

impl Design {
    pub fn parse(params: &Params) -> Result<Design, Refusal> {
        match (params.get("design"), params.get("blocks")) {
            (Some(_), Some(_)) => Err(Refusal::new("give `design` or `blocks`, not both")),
            (None, Some(blocks)) => Design::listed(blocks),
            _ => Design::named(params.text("design")?),
        }
    }

    pub fn block_size(&self) -> usize {
        self.blocks[0].len()
    }

    fn named(name: &str) -> Result<Design, Refusal> {
        let cyclic = |first: &[usize], points: usize| {
            let block = |i| first.iter().map(|x| (x + i) % points).collect();
            (0..points).map(block).collect()
        };
        let (name, blocks) = match name {
            "fano" => (name.to_owned(), cyclic(&[3, 6, 5], 7)),
            "pg23" => (name.to_owned(), cyclic(&[0, 1, 3, 9], 13)),
            _ => match geometry(if name == "ag23" { "ag2-3" } else { name })? {
                (name, _) if name == "pg2-2" => return Design::named("fano"),
                (name, _) if name == "pg2-3" => return Design::named("pg23"),
                (name, lines) if name == "ag2-3" => ("ag23".to_owned(), lines),
                other => other,
            },
        };
        Design::new(blocks, |_| format!("design={name}"))
    }

    fn listed(text: &str) -> Result<Design, Refusal> {
        let point = |text| number(text).filter(|&point| point < MAX_SHARDS);
        let block = |text| str::split(text, '.').map(point).collect();
        let Some(blocks) = text.split('/').map(block).collect() else {
            return Err(Refusal::new(format!(
                "`blocks` must look like 0.1.2/0.3.4, with points below {MAX_SHARDS}, not {}",
                quoted(text)
            )));
        };
        Design::new(blocks, |blocks| {
            let spell = |block: &Vec<usize>| {
                let points: Vec<String> = block.iter().map(usize::to_string).collect();
                points.join(".")
            };
            let blocks: Vec<String> = blocks.iter().map(spell).collect();
            format!("blocks={}", blocks.join("/"))
        })
    }

    fn new(
        mut blocks: Vec<Vec<usize>>,
        spec: impl FnOnce(&[Vec<usize>]) -> String,
    ) -> Result<Design, Refusal> {
        blocks.iter_mut().for_each(|block| block.sort_unstable());
        let size = blocks[0].len();
        let is_sound = |block: &Vec<usize>| block.len() == size && block.is_sorted_by(|a, b| a < b);
        if size < 2 || !blocks.iter().all(is_sound) {
            return Err(Refusal::new(
                "all blocks must have the same number of distinct points, at least 2",
            ));
        }

        let points = blocks.iter().flatten().max().map_or(0, |last| last + 1);
        let mut holders: Vec<Vec<usize>> = vec![Vec::new(); points];
        // For each block, the last later block that met it, and in how many points.
        let mut met = vec![(0, 0); blocks.len()];
        let mut overlap = 0;
        for (number, block) in blocks.iter().enumerate() {
            for &point in block {
                for &earlier in &holders[point] {
                    let (by, count) = met[earlier];
                    met[earlier] = (number, if by == number { count + 1 } else { 1 });
                    overlap = overlap.max(met[earlier].1);
                }
                holders[point].push(number);
            }
        }
        if overlap == size {
            return Err(Refusal::new("a block is listed twice"));
        }
        let degree = holders[0].len();
        if let Some(odd) = holders.iter().position(|list| list.len() != degree) {
            return Err(Refusal::new(format!(
                "every point must be in equally many blocks, but 0 is in {degree} and {odd} in {}",
                holders[odd].len()
            )));
        }
        Ok(Design {
            spec: spec(&blocks),
            blocks,
            points,
            degree,
            overlap,
        })
    }
}

/// The canonical name and the lines of `agB-Q` or `pgB-Q`.
fn geometry(name: &str) -> Result<(String, Vec<Vec<usize>>), Refusal> {
    let parts = name.split_at_checked(2).and_then(|(kind, rest)| {
        let (dimension, q) = rest.split_once('-')?;
        ["ag", "pg"]
            .contains(&kind)
            .then_some((kind, number(dimension)?, number(q)?))
    });
    let Some((kind, dimension, q)) = parts else {
        let names = ["fano", "ag23", "pg23", "ag3-2", "ag2-4", "pg2-4", "pg3-2"];
        let reason = format!(
            "{} is not a design (there are fano, ag23, pg23, agB-Q and pgB-Q)",
            quoted(name)
        );
        let nearest = closest(name, names, |name| name).expect("there are names");
        return Err(Refusal::new(reason).suggest("design", nearest));
    };

    let fits = |dimension: usize, q: usize| {
        let add_axis = |points: usize, _| {
            Some(points * q + usize::from(kind == "pg")).filter(|&points| points <= MAX_SHARDS)
        };
        dimension >= 2 && q >= 2 && (0..dimension).try_fold(1, add_axis).is_some()
    };
    let field = |dimension, q| fits(dimension, q).then(|| Field::new(q)).flatten();
    let Some(field) = field(dimension, q) else {
        let shapes = (2..8).flat_map(|b| (2..16).map(move |order| (b, order)));
        let (b, order) = shapes
            .filter(|&(b, order)| field(b, order).is_some())
            .min_by_key(|&(b, order)| b.abs_diff(dimension) + order.abs_diff(q))
            .expect("small geometries fit");
        return Err(Refusal::new(format!(
            "{kind}B-Q needs B at least 2, Q a prime power, and at most {MAX_SHARDS} points"
        ))
        .suggest("design", format!("{kind}{b}-{order}")));
    };
    let lines = match kind {
        "ag" => field.affine_lines(dimension as u32),
        _ => field.projective_lines(dimension as u32),
    };
    Ok((format!("{kind}{dimension}-{q}"), lines))
}
