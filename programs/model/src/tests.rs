//! The rules on small programs, and the search against trying every subset.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::page::hash_of;
use crate::*;

impl Pages for HashMap<u64, Vec<u8>> {
    fn get(&self, hash: u64) -> Option<Vec<u8>> {
        HashMap::get(self, &hash).cloned()
    }
}

/// Runs scripts such as "create f; write f 0 ab; fsync f", in which each letter fills half a page.
#[derive(Default)]
struct Program {
    inodes: HashMap<String, u64>,
    data: Vec<Vec<u8>>,
    pages: HashMap<u64, Vec<u8>>,
    steps: Vec<Step>,
}

const HALF: usize = BLOCK as usize / 2;

impl Program {
    fn effects(&mut self, words: &[&str]) -> Option<Vec<Effect>> {
        let path = |at: usize| words[at].to_string();
        let inode = self.inodes.get(*words.get(1)?).copied();
        Some(match words[0] {
            "create" | "mkdir" if inode.is_none() => {
                let (inode, is_file) = (self.data.len() as u64, words[0] == "create");
                self.data.push(Vec::new());
                self.inodes.insert(path(1), inode);
                let kind = if is_file { Kind::File } else { Kind::Directory };
                let attributes = Attributes::default();
                vec![
                    Effect::Create {
                        inode,
                        kind,
                        attributes,
                    },
                    Effect::Link {
                        inode,
                        path: path(1),
                    },
                ]
            }
            "write" | "direct" | "truncate" => vec![self.write(inode?, words)],
            "chmod" => vec![Effect::Set {
                inode: inode?,
                attribute: Attribute::Mode(0o700),
            }],
            "link" if !self.inodes.contains_key(words[2]) => {
                self.inodes.insert(path(2), inode?);
                vec![Effect::Link {
                    inode: inode?,
                    path: path(2),
                }]
            }
            "unlink" => self
                .inodes
                .remove(words[1])
                .map(|_| vec![Effect::Remove { path: path(1) }])?,
            "rename" if inode != self.inodes.get(words[2]).copied() => {
                self.inodes.remove(words[1])?;
                self.inodes.insert(path(2), inode?);
                vec![Effect::Rename {
                    from: path(1),
                    to: path(2),
                }]
            }
            "fsync" | "fdatasync" => {
                let data_only = words[0] == "fdatasync";
                vec![Effect::Sync {
                    inode: inode?,
                    bytes: 0..u64::MAX,
                    data_only,
                }]
            }
            _ => return None,
        })
    }

    fn write(&mut self, inode: u64, words: &[&str]) -> Effect {
        let (data, at) = (
            &mut self.data[inode as usize],
            words[2].parse::<usize>().unwrap() * HALF,
        );
        let before = data.clone();
        let text = words
            .get(3)
            .map(|text| Vec::from_iter(text.bytes().flat_map(|it| [it; HALF])));
        data.resize(
            text.as_ref().map_or(at, |it| data.len().max(at + it.len())),
            0,
        );
        text.iter()
            .for_each(|it| data[at..][..it.len()].copy_from_slice(it));
        let page = |data: &[u8], number: usize| {
            let bytes = data
                .iter()
                .copied()
                .skip(number * 2 * HALF)
                .chain(std::iter::repeat(0));
            Vec::from_iter(bytes.take(2 * HALF))
        };
        let changed =
            (0..data.len().div_ceil(2 * HALF)).filter(|&it| page(data, it) != page(&before, it));
        let blocks = Vec::from_iter(changed.map(|it| (it as u64, hash_page(&page(data, it)))));
        self.pages.extend(
            blocks
                .iter()
                .map(|&(at, hash)| (hash, page(data, at as usize))),
        );
        Effect::Write {
            inode,
            size: data.len() as u64,
            blocks,
            bytes: text.map(|it| at as u64..(at + it.len()) as u64),
            direct: words[0] == "direct",
        }
    }

    fn run(&mut self, script: &str) {
        for line in script.split(';').map(str::trim) {
            let (id, words) = (self.steps.len() as u32, Vec::from_iter(line.split(' ')));
            let Some(effects) = self.effects(&words) else {
                self.steps
                    .extend((line == "print").then(|| Step::Mark(Bytes::default())));
                continue;
            };
            let (name, paths) = (words[0].into(), vec![words[1].into()]);
            let call = Call {
                id,
                caller: Caller::default(),
                name,
                paths,
                sync: None,
            };
            let outcome = Outcome {
                id,
                effects,
                ..Outcome::default()
            };
            self.steps
                .extend([Event::Began(call), Event::Ended(outcome)].map(Step::Traced));
        }
    }

    fn trace(&self, model: Model) -> Trace {
        let rules = Rules {
            model,
            ..Rules::default()
        };
        Trace::new((0..).zip(&self.steps), rules, Arc::new(self.pages.clone()))
    }
}

fn trace(model: Model, setup: &str, script: &str) -> Trace {
    let mut program = Program::default();
    program.inodes.insert(".".into(), 0);
    program.data.push(Vec::new());
    program.run(setup);
    let prepared = program.trace(model);
    let start = prepared.whole(&prepared.seen_at(prepared.end()));
    program.steps = vec![Step::Traced(Event::Start(start))];
    program.run(script);
    program.trace(model)
}

/// Such as "f=ab. g= !", where a dot is zeros, and "!" follows a promise.
fn show(trace: &Trace, cut: &Cut) -> String {
    let files = trace.files(cut);
    let file = |(path, id): (String, Id)| {
        let letter = |half: usize| {
            let page = files[id].page(half as u64 / 2);
            let bytes = page.1.map(Vec::from).or(trace.pages.get(page.0));
            bytes.map_or(0, |it| it[half % 2 * HALF]).max(b'.') as char
        };
        let mode = if files[id].attributes.mode == 0 {
            ""
        } else {
            "*"
        };
        let text = String::from_iter((0..files[id].size as usize / HALF).map(letter));
        (files[id].kind == Kind::File).then(|| format!("{path}{mode}={text}"))
    };
    let promises = trace.promised_at(cut.point).iter().map(|_| "!".into());
    let files = BTreeSet::from_iter(files.paths().into_iter().filter_map(file));
    Vec::from_iter(files.into_iter().chain(promises)).join(" ")
}

fn states(trace: &Trace) -> BTreeSet<String> {
    let mut search = Search::new(trace, 1);
    let all = search
        .by_ref()
        .map(|found| show(trace, &found.cut))
        .collect();
    assert!(search.is_exhausted());
    all
}

#[test]
fn the_manuals_example_has_these_states() {
    let script = "create t; write t 0 nn; rename t f; print";
    let all = Vec::from_iter(states(&trace(
        Model::Linux,
        "create f; write f 0 oo",
        script,
    )));
    let unpromised = [
        "f=",
        "f=..",
        "f=nn",
        "f=oo",
        "f=oo t=",
        "f=oo t=..",
        "f=oo t=nn",
    ];
    let expected = unpromised
        .iter()
        .flat_map(|it| [it.to_string(), format!("{it} !")]);
    assert_eq!(all, Vec::from_iter(BTreeSet::from_iter(expected)));
}

#[test]
fn each_rule_allows_and_forbids_what_it_says() {
    let f = "create f; write f 0 oooo";
    // The setup, the script, a state, and whether Linux and POSIX allow it.
    for (setup, script, state, expected) in [
        (f, "write f 0 aabb", "f=oobb", [true, true]),
        (f, "write f 0 a; write f 1 b", "f=oboo", [false, true]),
        (f, "direct f 0 a; direct f 1 b", "f=oboo", [true, true]),
        (f, "write f 4 aabb; fsync f", "f=oooo..bb", [true, true]),
        (f, "write f 4 aa; fsync f", "f=oooo..", [false, true]),
        (
            f,
            "write f 4 aa; create g; fsync f",
            "f=oooo..",
            [true, true],
        ),
        (
            "create f; write f 0 o",
            "write f 1 a; write f 0 h",
            "f=h",
            [true, true],
        ),
        (f, "write f 0 aa; truncate f 2", "f=oo", [true, true]),
        (f, "truncate f 0; write f 0 aa", "f=aaoo", [false, true]),
        (f, "create g; unlink f", "", [false, true]),
        (f, "chmod f; rename f g", "g=oooo", [false, true]),
        (f, "chmod f; fdatasync f; print", "f=oooo !", [true, true]),
        (f, "chmod f; fsync f; print", "f=oooo !", [false, false]),
        (
            "",
            "mkdir d; create d/f; fdatasync d/f; print",
            "!",
            [false, true],
        ),
        (f, "rename f g; fsync g; print", "f=oooo !", [false, true]),
        (
            f,
            "rename f g; fdatasync g; print",
            "f=oooo !",
            [true, true],
        ),
        (
            "mkdir d; mkdir e; create d/f",
            "rename d/f e/f; unlink d; fsync .",
            "",
            [false, true],
        ),
        (
            f,
            "create a; fsync a; unlink f; rename a b; write b 0 n; fdatasync b",
            "b=n f=oooo",
            [true, true],
        ),
        (
            "create f; create a; create c",
            "unlink f; rename a b; fsync c",
            "b= f=",
            [false, true],
        ),
        (
            "mkdir d; create d/a; create f",
            "fsync d/a; rename d/a d/b; rename f b; fsync .",
            "b= d/a=",
            [false, true],
        ),
        (f, "rename f g; fsync .; print", "f=oooo !", [false, false]),
        (f, "unlink f; create g; fsync g", "f=oooo g=", [true, true]),
        (
            "mkdir d; create f",
            "create d/a; create b",
            "b=",
            [false, true],
        ),
        (
            "mkdir d; create f",
            "create d/a; create b; fsync f",
            "b=",
            [true, true],
        ),
        (
            "mkdir d; create f",
            "rename f d/f; fsync .",
            "",
            [false, true],
        ),
    ] {
        let allows = |model| states(&trace(model, setup, script)).contains(state);
        assert_eq!(
            [Model::Linux, Model::Posix].map(allows),
            expected,
            "{script}: {state}"
        );
    }
}

fn random_script(seed: u64) -> String {
    let line = |at: u64| {
        let pick =
            |draw: u8, all: &[&'static str]| all[hash_of((seed, at, draw)) as usize % all.len()];
        let [one, other] = [0, 1].map(|draw| pick(draw, &["f", "g", "d/h"]));
        let (offset, text) = (pick(2, &["0", "1", "2"]), pick(3, &["a", "b", "cd"]));
        match pick(
            4,
            &[
                "write", "write", "truncate", "rename", "link", "", "", "", "print",
            ],
        ) {
            "write" => format!("write {one} {offset} {text}"),
            "truncate" => format!("truncate {one} {offset}"),
            "print" => pick(5, &["print", "fsync .", "fsync d"]).into(),
            "" => format!(
                "{} {one}",
                pick(5, &["create", "unlink", "fsync", "fdatasync", "chmod"])
            ),
            verb => format!("{verb} {one} {other}"),
        }
    };
    Vec::from_iter((0..7).map(line)).join("; ")
}

#[test]
fn the_search_lists_every_state_once_and_each_can_be_recognised() {
    for script in (0..150).map(random_script) {
        let run = |model| trace(model, "mkdir d; create f; write f 0 ooo; create g", &script);
        let (linux, posix) = (run(Model::Linux), run(Model::Posix));
        assert!(states(&linux).is_subset(&states(&posix)), "{script}");
        for trace in [&linux, &posix] {
            let cuts = (0..=trace.end()).flat_map(|point| {
                let all = trace.at_risk(point);
                (0..1 << all.len()).map(move |subset| {
                    let chosen = (0..).zip(&all).filter(|(bit, _)| subset >> bit & 1 == 1);
                    Cut::new(point, chosen.map(|it| *it.1))
                })
            });
            let every = BTreeSet::from_iter(cuts.map(|cut| trace.key(&cut)));
            let mut listed = Vec::from_iter(Search::new(trace, 1).map(|found| found.key));
            listed.sort_unstable();
            assert_eq!(listed, Vec::from_iter(every), "{script}");
        }
        for Found { cut, .. } in Search::new(&linux, 1) {
            let place = linux.actions[..cut.point as usize]
                .last()
                .map_or(0, |it| it.place + 1);
            let (_, differences) = linux.nearest(place, &linux.whole(&linux.files(&cut)));
            assert_eq!(differences, [""; 0], "{script}: {}", show(&linux, &cut));
        }
    }
}

#[test]
fn files_that_no_cut_leaves_are_not_recognised() {
    let trace = trace(Model::Linux, "create f; create g", "write f 0 a; fsync f");
    assert_eq!(trace.nearest(u32::MAX, &trace.start().snapshot()).1, ["f"]);
}

#[test]
fn a_path_taken_once_among_many_comes_up_early() {
    let commit = |at: usize| {
        let sync = if at == 371 { "" } else { "fsync f;" };
        format!(
            "write f {at} a; write f 0 {}; {sync} print",
            ["b", "c"][at % 2]
        )
    };
    let script = Vec::from_iter((1..=500).map(commit)).join(";");
    let trace = trace(Model::Linux, "create f", &script);
    let is_bad = |found: Found| {
        let promised = trace.promised_at(found.cut.point).len();
        trace.files(&found.cut)[1].size < (promised * HALF) as u64 + u64::from(promised > 0)
    };
    assert!(Search::new(&trace, 1).take(20).any(is_bad));
}
