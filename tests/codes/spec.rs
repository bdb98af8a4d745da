//! Parsing specs, and refusing them helpfully.

use regenfs::code::Codec;

#[test]
fn case_spaces_and_order_do_not_matter() {
    assert_eq!(
        Codec::parse(" Clay : K = 04,\tN=6, ").unwrap().spec(),
        "clay:n=6,k=4"
    );
}

#[test]
fn each_code_has_one_spelling() {
    let rows = [
        ("msr:n=6,k=4", "msr:n=6,k=4,repair=1/5"),
        ("less:n=9,k=6", "less:n=9,k=6,cells=3"),
        (
            "tamo-barg:disks=3+3+3,r=2,data-racks=2",
            "tamo-barg:racks=3,disks=3,r=2,data-racks=2",
        ),
        (
            "tamo-barg:racks=4,disks=3,r=2,data-racks=2,helpers=3,tower=paper",
            "tamo-barg:racks=4,disks=3,r=2,data-racks=2,tower=paper",
        ),
        (
            "MSR:n=8,k=4,repair=3/5 + 1/05 + 2/6 + 3/5",
            "msr:n=8,k=4,repair=1/5+2/6+3/5",
        ),
        (
            "gsd:h=3,delta=2,design=PG2-2,layout=separate",
            "gsd:design=fano,delta=2,h=3",
        ),
        (
            "gsd:design=ag2-3,delta=2,h=4",
            "gsd:design=ag23,delta=2,h=4",
        ),
        (
            "gsd:design=pg2-03,delta=2,h=4",
            "gsd:design=pg23,delta=2,h=4",
        ),
        (
            "gsd:design=ag03-2,delta=2,h=4",
            "gsd:design=ag3-2,delta=2,h=4",
        ),
        (
            "gsd:blocks=5.4.3/0.02.1,delta=2,h=1",
            "gsd:blocks=3.4.5/0.1.2,delta=2,h=1",
        ),
    ];
    for (typed, canonical) in rows {
        assert_eq!(Codec::parse(typed).unwrap().spec(), canonical);
        assert_eq!(Codec::parse(canonical).unwrap().spec(), canonical);
    }
}

#[test]
fn a_refusal_gives_the_reason_and_the_nearest_that_works() {
    let rows = [
        (
            "caly:n=8,k=6",
            "`caly` is not a code family",
            "clay:n=8,k=6",
        ),
        ("rss:n=8,k=6", "`rss` is not a code family", "rs:n=8,k=6"),
        ("rs:n=8,kk=5", "no key `kk`", "rs:n=8,k=5"),
        ("rs:n=8,k=5,m=3", "no key `m`", "rs:n=8,k=5"),
        ("rs:n=8", "`k` is missing", "rs:n=8,k=4"),
        ("rs", "`n` is missing", "rs:n=6,k=4"),
        ("rs:n=8,k=5,k=6", "`k` is given twice", "rs:n=8,k=6"),
        ("rs:n=8,k", "key=value", "rs:n=8,k=4"),
        ("rs:n=six,k=4", "whole number", "rs:n=6,k=4"),
        (
            "rs:n=99999999999999999999999,k=4",
            "whole number",
            "rs:n=6,k=4",
        ),
        ("rs:n=4,k=0", "at least 1", "rs:n=4,k=1"),
        ("rs:n=4,k=6", "exceed k", "rs:n=4,k=3"),
        ("rs:n=300,k=200", "at most 255", "rs:n=255,k=200"),
        ("clay:n=5,k=4", "at least 2", "clay:n=5,k=3"),
        ("clay:n=100,k=98", "2^50 cells", "clay:n=32,k=30"),
        ("gsrc:n=6,k=4,m=2,a=1", "which is 6", "gsrc:n=6,k=4,m=1,a=1"),
        ("gsrc:n=8,k=6,m=2", "`a` is missing", "gsrc:n=8,k=6,m=2,a=1"),
        (
            "gsrc:n=200,k=199,m=22,a=4",
            "at most 21",
            "gsrc:n=200,k=199,m=21,a=4",
        ),
        ("less:n=6,k=4,cells=3", "must be 2", "less:n=6,k=4,cells=2"),
        (
            "less:n=17,k=13,cells=4",
            "at most 16",
            "less:n=17,k=13,cells=3",
        ),
        ("less:n=20,k=10", "at most 6", "less:n=20,k=16,cells=2"),
        (
            "tamo-barg:racks=4,disks=3,r=2,data-racks=3,helpers=3",
            "two more racks",
            "tamo-barg:racks=4,disks=3,r=2,data-racks=2,helpers=3",
        ),
        (
            "tamo-barg:racks=8,disks=3,r=2,data-racks=4,helpers=8",
            "from 5 to 7",
            "tamo-barg:racks=8,disks=3,r=2,data-racks=4,helpers=6",
        ),
        (
            "tamo-barg:racks=6,disks=17,r=2,data-racks=3,helpers=5",
            "GF(256) has 15",
            "tamo-barg:racks=6,disks=17,r=2,data-racks=3,helpers=4",
        ),
        (
            "tamo-barg:racks=4,disks=18,r=2,data-racks=2,helpers=3",
            "from 2 to 17",
            "tamo-barg:racks=4,disks=17,r=2,data-racks=2,helpers=3",
        ),
        (
            "tamo-barg:racks=3,disks=4+4+3+3,r=2,data-racks=2",
            "lists 4 racks",
            "tamo-barg:racks=4,disks=4+4+3+3,r=2,data-racks=2",
        ),
        (
            "tamo-barg:racks=6,disks=3,r=2,data-racks=3,tower=paper",
            "30030",
            "tamo-barg:racks=5,disks=3,r=2,data-racks=3,tower=paper",
        ),
        (
            "tamo-barg:racks=4,disks=4,r=3,data-racks=2,tower=papr",
            "only be `paper`",
            "tamo-barg:racks=4,disks=4,r=2,data-racks=2,tower=paper",
        ),
        ("det:n=6,k=4,m=5", "from 1 to k", "det:n=6,k=4,m=4"),
        ("det:n=42,k=40,m=20", "C(40,20) cells", "det:n=42,k=40,m=2"),
        ("det:n=20,k=16,m=8", "too large", "det:n=20,k=16,m=6"),
        ("msr:n=5,k=4", "at least 2", "msr:n=5,k=3,repair=1/4"),
        (
            "msr:n=6,k=4,repair=2/5",
            "2/5 is impossible",
            "msr:n=6,k=4,repair=2/4",
        ),
        (
            "msr:n=6,k=3,repair=al",
            "must be `all`",
            "msr:n=6,k=3,repair=all",
        ),
        (
            "msr:n=9,k=4,repair=all",
            "5^9 cells",
            "msr:n=9,k=4,repair=1/5",
        ),
        (
            "msr:n=16,k=12,repair=2/13",
            "3*2^16 cells",
            "msr:n=16,k=12,repair=1/13",
        ),
        ("msr:n=18,k=14", "2^18 cells", "msr:n=16,k=14,repair=1/15"),
        (
            "gsd:design=fanno,delta=2,h=3",
            "not a design",
            "gsd:design=fano,delta=2,h=3",
        ),
        (
            "gsd:design=ag2-6,delta=2,h=3",
            "prime power",
            "gsd:design=ag2-5,delta=2,h=3",
        ),
        (
            "gsd:design=pg2-16,delta=2,h=3",
            "255 points",
            "gsd:design=pg2-13,delta=2,h=3",
        ),
        (
            "gsd:design=fano,delta=2,h=5",
            "at most 4",
            "gsd:design=fano,delta=2,h=4",
        ),
        (
            "gsd:design=pg7-2,delta=2,h=1",
            "too many shards",
            "gsd:design=pg7-2,delta=2,h=0",
        ),
        (
            "gsd:design=fano,delta=4,h=3",
            "block size, 3",
            "gsd:design=fano,delta=3,h=3",
        ),
        (
            "gsd:design=pg23,delta=2,h=3,layout=inline",
            "which is 2",
            "gsd:design=pg23,delta=2,h=2,layout=inline",
        ),
        (
            "gsd:design=pg23,delta=2,h=2,layout=inlin",
            "`layout` must",
            "gsd:design=pg23,delta=2,h=2,layout=inline",
        ),
        (
            "gsd:blocks=0.1/2.3,delta=2",
            "`h` is missing",
            "gsd:blocks=0.1/2.3,delta=2,h=2",
        ),
        (
            "gsd:blocks=0.1.2/0.3.4,delta=2,h=1",
            "equally many",
            "gsd:design=fano,delta=2,h=1",
        ),
        (
            "gsd:blocks=0.1/1.0,delta=2,h=1",
            "twice",
            "gsd:design=fano,delta=2,h=1",
        ),
        (
            "gsd:blocks=0.1/2.2,delta=2,h=1",
            "distinct",
            "gsd:design=fano,delta=2,h=1",
        ),
        (
            "gsd:blocks=0.1/2.3,design=ag23,delta=2,h=1",
            "not both",
            "gsd:design=fano,delta=2,h=1",
        ),
        (
            "tamobarg:racks=4,disks=6,r=2,data-racks=2",
            "not a code family",
            "tamo-barg:racks=4,disks=5,r=2,data-racks=2",
        ),
        (
            "tamo-barg:racks=4,disks=3,r=3,data-racks=2",
            "from 1 to 2",
            "tamo-barg:racks=4,disks=3,r=2,data-racks=2",
        ),
        (
            "tamo-barg:racks=5,disks=3,r=2,data_racks=3",
            "no key",
            "tamo-barg:racks=5,disks=3,r=2,data-racks=3",
        ),
    ];
    for (spec, reason, nearest) in rows {
        let error = Codec::parse(spec).unwrap_err();
        assert!(error.reason().contains(reason), "{spec}: {error}");
        assert_eq!(error.nearest(), nearest, "{spec}");
    }
}

#[test]
fn any_text_parses_or_is_refused_with_a_spec_that_does() {
    let words: Vec<&str> = "rs: clay: : , ,n= ,k= = 0 1 2 6 25 255 9999 - + é \0"
        .split(' ')
        .collect();
    let mut rng = fastrand::Rng::with_seed(4);
    let mut specs = vec![
        String::new(),
        "é".repeat(1 << 20),
        format!("rs:{}", "x=1,".repeat(9999)),
    ];
    for _ in 0..1500 {
        specs.push(
            (0..rng.usize(..9))
                .map(|_| words[rng.usize(..words.len())])
                .collect(),
        );
        specs.push(format!(
            "{}n={},k={}",
            words[rng.usize(..2)],
            rng.usize(..300),
            rng.usize(..300)
        ));
    }
    let templates = [
        "gsrc:n=#,k=#,m=#,a=#",
        "det:n=#,k=#,m=#",
        "msr:n=#,k=#,repair=#/#+#/#",
        "msr:n=#,k=#,repair=all",
        "gsd:design=ag#-#,delta=#,h=#",
        "gsd:design=pg#-#,delta=#,h=#,layout=inline",
        "gsd:blocks=#.#/#.#,delta=#,h=#",
        "less:n=#,k=#,cells=#",
        "tamo-barg:racks=#,disks=#,r=#,data-racks=#",
        "tamo-barg:racks=#,disks=#,r=#,data-racks=#,helpers=#",
        "tamo-barg:disks=#+#+#+#,r=#,data-racks=#,helpers=#",
        "tamo-barg:racks=#,disks=#,r=#,data-racks=#,tower=paper",
    ];
    let values: Vec<&str> = "0 1 2 2 3 3 4 5 6 9 16 85 254 255 9999 é"
        .split(' ')
        .collect();
    for template in templates.repeat(40) {
        let mut fill = |_| values[rng.usize(..values.len())];
        let holes = 0..template.matches('#').count();
        specs.push(holes.fold(template.to_owned(), |spec, hole| {
            spec.replacen('#', fill(hole), 1)
        }));
    }
    for spec in specs {
        let canonical = match Codec::parse(&spec) {
            Ok(codec) => codec.spec().to_owned(),
            Err(error) => {
                assert!(error.to_string().len() < 400, "{error}");
                error.nearest().to_owned()
            }
        };
        assert_eq!(Codec::parse(&canonical).unwrap().spec(), canonical);
    }
}
