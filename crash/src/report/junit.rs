//! The report as JUnit XML: a failing test case for each cause, or one that passes.

use std::io;

use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesText, Event};

use crate::report::data::{Group, Report};
use crate::words::{counted, printable};

type Xml = Writer<Vec<u8>>;

impl Report {
    /// The report as JUnit XML.
    pub fn junit(&self) -> String {
        let mut xml = Writer::new_with_indent(Vec::new(), b' ', 2);
        self.write_suites(&mut xml).expect("a vector takes all");
        String::from_utf8_lossy(xml.get_ref()).into_owned() + "\n"
    }

    fn write_suites(&self, xml: &mut Xml) -> io::Result<()> {
        let mut name = self.program();
        name.extend(self.shard.map(|shard| shard.to_string()));
        let totals = [
            ("name", printable(&name.join(" "))),
            ("tests", self.groups.len().max(1).to_string()),
            ("failures", self.groups.len().to_string()),
            ("errors", "0".into()),
            ("time", format!("{:.3}", self.seconds)),
        ];
        let totals = totals
            .each_ref()
            .map(|(name, value)| (*name, value.as_str()));
        xml.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
        let suites = xml.create_element("testsuites").with_attributes(totals);
        suites.write_inner_content(|xml| {
            let suite = xml.create_element("testsuite").with_attributes(totals);
            suite
                .write_inner_content(|xml| self.write_suite(xml))
                .map(drop)
        })?;
        Ok(())
    }

    fn write_suite(&self, xml: &mut Xml) -> io::Result<()> {
        xml.create_element("properties")
            .write_inner_content(|xml| {
                for (name, text) in self.closing_rows() {
                    let property = xml.create_element("property");
                    let attributes = [
                        ("name", name),
                        ("value", &printable(&text).replace('\n', "; ")),
                    ];
                    property.with_attributes(attributes).write_empty()?;
                }
                Ok(())
            })?;
        let class = printable(&self.program().join("."));
        for group in &self.groups {
            write_failure(xml, &class, group, self.unit()[1])?;
        }
        if self.groups.is_empty() {
            let name = match self.only_state {
                Some(_) => "the crash state is sound".into(),
                None => format!("every {} is sound", self.unit()[1]),
            };
            let case = xml.create_element("testcase");
            let case = case.with_attributes([("classname", &*class), ("name", &*name)]);
            if self.doubts.is_empty() {
                case.write_empty()?;
            } else {
                // A pass that may mean nothing must not show as green.
                case.write_inner_content(|xml| {
                    let message = ("message", &*printable(&self.verdict()));
                    xml.create_element("skipped")
                        .with_attribute(message)
                        .write_empty()
                        .map(drop)
                })?;
            }
        }
        let text = printable(&self.to_string());
        xml.create_element("system-out")
            .write_text_content(BytesText::new(&text))?;
        Ok(())
    }
}

fn write_failure(xml: &mut Xml, program: &str, group: &Group, unit: &str) -> io::Result<()> {
    let class = match &group.class {
        Some(class) => format!("{program}.{}", printable(class)),
        None => program.into(),
    };
    let message = format!("in {}", counted(group.states, unit));
    let text = group
        .example
        .as_ref()
        .map(ToString::to_string)
        .unwrap_or_default();
    xml.create_element("testcase")
        .with_attributes([("classname", &*class), ("name", &printable(&group.title()))])
        .write_inner_content(|xml| {
            let failure = xml
                .create_element("failure")
                .with_attribute(("message", &*message));
            failure.write_text_content(BytesText::new(&text)).map(drop)
        })?;
    Ok(())
}
