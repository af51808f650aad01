//! The shell's grammar, a subset of sh's:
//!
//! ```text
//! statement = pipeline { ("&&" | "||") pipeline } [ ";" | "&" | newline ]
//! pipeline  = [ "!" ] command { "|" command }
//! command   = ( word { word } | "(" { statement } ")" ) with redirections among or after them
//! ```

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{borrow::ToOwned, vec};
use core::mem;

use super::lexer::{Lexer, Token};
use super::{Error, MAX_DEPTH, MAX_TOKENS, Problem};

/// Pipelines joined by `&&` and `||`.
#[derive(Debug, PartialEq, Eq)]
pub struct Statement {
    /// Where it starts, counted from 1.
    pub line: usize,
    /// Never empty.
    pub pipelines: Vec<Pipeline>,
    /// It ends with `&`.
    pub background: bool,
}

/// Commands joined by `|`.
#[derive(Debug, PartialEq, Eq)]
pub struct Pipeline {
    /// It follows `||`, and so runs only after a failure. Otherwise it runs only after success.
    pub after_failure: bool,
    /// It starts with `!`.
    pub negated: bool,
    /// Never empty.
    pub commands: Vec<Command>,
}

/// One stage of a pipeline.
#[derive(Debug, PartialEq, Eq)]
pub struct Command {
    /// What to run.
    pub body: Body,
    /// In the order written.
    pub redirections: Vec<Redirection>,
}

/// What a command runs.
#[derive(Debug, PartialEq, Eq)]
pub enum Body {
    /// A name and its arguments; none at all if the command is only redirections.
    Words(Vec<String>),
    /// Statements in parentheses.
    Group(Vec<Statement>),
}

/// A file in place of one of the standard descriptors.
#[derive(Debug, PartialEq, Eq)]
pub struct Redirection {
    /// 0, 1 or 2.
    pub descriptor: usize,
    /// Add to the file rather than replace it.
    pub append: bool,
    /// The file.
    pub path: String,
}

/// The statements of `text`, parsed one at a time so that a long script takes little memory. The
/// first error is the last item.
pub fn statements(text: &str) -> impl Iterator<Item = Result<Statement, Error>> {
    let parser = Parser {
        lexer: Lexer::new(text),
        token: Token::Newline,
        line: 1,
        tokens: 0,
    };
    let mut parser = Some(parser);
    core::iter::from_fn(move || {
        let next = parser.as_mut()?.next_statement().transpose();
        parser.take_if(|_| matches!(next, Some(Err(_))));
        next
    })
}

struct Parser<'a> {
    lexer: Lexer<'a>,
    /// The next token, and its line.
    token: Token,
    line: usize,
    /// How many tokens the current statement has had.
    tokens: usize,
}

impl Parser<'_> {
    fn next_statement(&mut self) -> Result<Option<Statement>, Error> {
        self.skip_newlines()?;
        self.tokens = 0;
        (self.token != Token::End)
            .then(|| self.statement(0))
            .transpose()
    }

    fn statement(&mut self, depth: usize) -> Result<Statement, Error> {
        let line = self.line;
        let mut pipelines = vec![self.pipeline(false, depth)?];
        while let Token::Operator(operator @ ("&&" | "||")) = self.token {
            self.advance()?;
            self.skip_newlines()?;
            pipelines.push(self.pipeline(operator == "||", depth)?);
        }
        let background = self.token == Token::Operator("&");
        match self.token {
            Token::Operator("&" | ";") => self.advance()?,
            Token::Operator(")") if depth > 0 => {}
            Token::Newline | Token::End => {}
            _ => return Err(self.expected("the end of the command")),
        }
        Ok(Statement {
            line,
            pipelines,
            background,
        })
    }

    fn pipeline(&mut self, after_failure: bool, depth: usize) -> Result<Pipeline, Error> {
        let negated = self.accept("!")?;
        let mut commands = vec![self.command(depth)?];
        while self.accept("|")? {
            self.skip_newlines()?;
            commands.push(self.command(depth)?);
        }
        Ok(Pipeline {
            after_failure,
            negated,
            commands,
        })
    }

    fn command(&mut self, depth: usize) -> Result<Command, Error> {
        let mut body = match self.token {
            Token::Operator("(") => Body::Group(self.group(depth + 1)?),
            _ => Body::Words(Vec::new()),
        };
        let mut redirections = Vec::new();
        loop {
            if let Some(redirection) = self.redirection()? {
                redirections.push(redirection);
            } else if let Body::Words(words) = &mut body
                && let Some(word) = self.word()?
            {
                words.push(word);
            } else if redirections.is_empty() && body == Body::Words(Vec::new()) {
                return Err(self.expected("a command"));
            } else {
                return Ok(Command { body, redirections });
            }
        }
    }

    fn group(&mut self, depth: usize) -> Result<Vec<Statement>, Error> {
        let line = self.line;
        if depth > MAX_DEPTH {
            return Err(Error {
                line,
                problem: Problem::TooDeep,
            });
        }
        self.advance()?;
        let mut statements = Vec::new();
        loop {
            self.skip_newlines()?;
            if self.accept(")")? {
                return Ok(statements);
            } else if self.token == Token::End {
                return Err(Error {
                    line,
                    problem: Problem::Unclosed('('),
                });
            }
            statements.push(self.statement(depth)?);
        }
    }

    fn redirection(&mut self) -> Result<Option<Redirection>, Error> {
        let (descriptor, append) = match self.token {
            Token::Operator("<") => (0, false),
            Token::Operator(">") => (1, false),
            Token::Operator(">>") => (1, true),
            Token::Operator("2>") => (2, false),
            Token::Operator("2>>") => (2, true),
            _ => return Ok(None),
        };
        self.advance()?;
        let path = self.word()?.ok_or_else(|| self.expected("a file name"))?;
        Ok(Some(Redirection {
            descriptor,
            append,
            path,
        }))
    }

    fn word(&mut self) -> Result<Option<String>, Error> {
        let word = match &mut self.token {
            Token::Word(word) => mem::take(word),
            Token::Operator("!") => "!".to_owned(),
            _ => return Ok(None),
        };
        self.advance()?;
        Ok(Some(word))
    }

    fn accept(&mut self, operator: &'static str) -> Result<bool, Error> {
        let found = self.token == Token::Operator(operator);
        if found {
            self.advance()?;
        }
        Ok(found)
    }

    fn skip_newlines(&mut self) -> Result<(), Error> {
        while self.token == Token::Newline {
            self.advance()?;
        }
        Ok(())
    }

    fn advance(&mut self) -> Result<(), Error> {
        self.tokens += usize::from(self.token != Token::Newline);
        if self.tokens > MAX_TOKENS {
            return Err(Error {
                line: self.line,
                problem: Problem::TooLong,
            });
        }
        (self.token, self.line) = self.lexer.token()?;
        Ok(())
    }

    fn expected(&self, expected: &'static str) -> Error {
        let found = match self.token {
            Token::Word(_) => "a word",
            Token::Operator(operator) => operator,
            Token::Newline | Token::End => "the end of the line",
        };
        Error {
            line: self.line,
            problem: Problem::Expected { expected, found },
        }
    }
}

/// Writes statements out again, with every word quoted.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) fn canonical(statements: &[Statement]) -> String {
    use alloc::format;

    let quote = |word: &String| format!("'{}' ", word.replace('\'', r"'\''"));
    let command = |command: &Command| {
        let mut text = match &command.body {
            Body::Words(words) => words.iter().map(quote).collect(),
            Body::Group(inner) => format!("( {}) ", canonical(inner)),
        };
        for Redirection {
            descriptor,
            append,
            path,
        } in &command.redirections
        {
            text += ["<", ">", "2>"][*descriptor];
            text += if *append { ">" } else { "" };
            text += &quote(path);
        }
        text
    };
    let mut text = String::new();
    for statement in statements {
        for (index, pipeline) in statement.pipelines.iter().enumerate() {
            if index > 0 {
                text += if pipeline.after_failure { "|| " } else { "&& " };
            }
            text += if pipeline.negated { "! " } else { "" };
            text += &pipeline
                .commands
                .iter()
                .map(command)
                .collect::<Vec<_>>()
                .join("| ");
        }
        text += if statement.background { "& " } else { "\n" };
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<String, String> {
        let parsed: Result<Vec<_>, _> = statements(text).collect();
        parsed
            .map(|all| canonical(&all).trim_end().to_owned())
            .map_err(|error| error.to_string())
    }

    #[test]
    fn text_parses_as_in_sh() {
        for (text, expected) in [
            ("", ""),
            ("  # nothing\n\n", ""),
            ("a b#c #d", "'a' 'b#c'"),
            (r#"a 'b  $c'"d\"\n"\ e ''"#, r#"'a' 'b  $cd"\n e' ''"#),
            ("a\\\nb \\\n c", "'ab' 'c'"),
            ("a\u{a0}b\tc", "'a' 'b' 'c'"),
            (
                "a<b>c d>>e 2>f 2>>g x2>h",
                "'a' 'd' 'x2' <'b' >'c' >>'e' 2>'f' 2>>'g' >'h'",
            ),
            ("a|b&&\n! c||d&e;", "'a' | 'b' && ! 'c' || 'd' & 'e'"),
            ("a ! !b c!", "'a' '!' '!b' 'c!'"),
            ("(a;(b)&\n)>f", "( 'a' \n( 'b' \n) & ) >'f'"),
            (">f", ">'f'"),
        ] {
            assert_eq!(parse(text).as_deref(), Ok(expected), "{text}");
        }
    }

    #[test]
    fn an_error_names_its_line_and_cause() {
        for (text, expected) in [
            ("a\nb 'c\nd", "line 2: this ' is never closed"),
            ("a\n(b\nc", "line 2: this ( is never closed"),
            (
                "a 'b\n' )",
                "line 2: expected the end of the command, found )",
            ),
            (
                "(a) b",
                "line 1: expected the end of the command, found a word",
            ),
            (
                "a |",
                "line 1: expected a command, found the end of the line",
            ),
            ("a ;; b", "line 1: expected a command, found ;"),
            ("a 2>&1", "line 1: expected a file name, found &"),
            (
                "a \"$b\"",
                "line 1: this shell expands nothing; write \\$ for the character itself",
            ),
        ] {
            assert_eq!(parse(text), Err(expected.into()), "{text}");
        }
        assert!(parse("echo “a b”").unwrap_err().contains("quotation mark"));
    }

    #[test]
    fn limits_hold_exactly() {
        let nested = |depth| format!("{}a{}", "(".repeat(depth), ")".repeat(depth));
        assert!(parse(&nested(MAX_DEPTH)).is_ok());
        assert!(
            parse(&nested(MAX_DEPTH + 1))
                .unwrap_err()
                .contains("limit of 32")
        );
        assert!(parse(&format!("{}\nb", "a ".repeat(MAX_TOKENS))).is_ok());
        assert!(
            parse(&"a ".repeat(MAX_TOKENS + 1))
                .unwrap_err()
                .contains("limit of 65536")
        );
    }
}
