//! Splits text into words and operators, dealing with quotes, escapes and comments.

use alloc::string::String;

use super::{Error, Problem};

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Token {
    Word(String),
    /// One of `OPERATORS`.
    Operator(&'static str),
    Newline,
    End,
}

/// Each comes before any that is its prefix.
const OPERATORS: [&str; 13] = [
    "&&", "||", "2>>", "2>", ">>", ">", "<", "&", "|", ";", "(", ")", "!",
];

pub(super) struct Lexer<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Lexer<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self {
            rest: text,
            line: 1,
        }
    }

    /// The next token, and the line on which it starts.
    pub(super) fn token(&mut self) -> Result<(Token, usize), Error> {
        self.skip_blanks();
        let line = self.line;
        let token = if self.rest.is_empty() {
            Token::End
        } else if self.eat("\n") {
            Token::Newline
        } else if let Some(operator) = self.operator() {
            Token::Operator(operator)
        } else {
            Token::Word(self.word()?)
        };
        Ok((token, line))
    }

    fn skip_blanks(&mut self) {
        loop {
            self.rest = self
                .rest
                .trim_start_matches(|c: char| c != '\n' && c.is_whitespace());
            if !self.eat("\\\n") {
                break;
            }
        }
        if self.rest.starts_with('#') {
            self.rest = self.rest.trim_start_matches(|c| c != '\n');
        }
    }

    fn operator(&mut self) -> Option<&'static str> {
        // Joined to a word, `!` is an ordinary character.
        if self
            .rest
            .strip_prefix('!')
            .is_some_and(|after| !ends_word(after))
        {
            return None;
        }
        OPERATORS.into_iter().find(|operator| self.eat(operator))
    }

    fn word(&mut self) -> Result<String, Error> {
        let mut word = String::new();
        while !ends_word(self.rest) {
            match self.character() {
                Some(quote @ ('\'' | '"')) => self.quoted(quote, &mut word)?,
                Some('\\') => word.extend(self.character().filter(|&next| next != '\n')),
                Some(sign @ ('$' | '`')) => return Err(self.error(Problem::Expansion(sign))),
                Some(mark @ ('“' | '„' | '‘')) => {
                    return Err(self.error(Problem::CurlyQuote(mark)));
                }
                other => word.extend(other),
            }
        }
        Ok(word)
    }

    fn quoted(&mut self, quote: char, word: &mut String) -> Result<(), Error> {
        let unclosed = self.error(Problem::Unclosed(quote));
        while let Some(character) = self.character() {
            match character {
                _ if character == quote => return Ok(()),
                _ if quote == '\'' => word.push(character),
                '\\' if self.rest.starts_with(['"', '\\', '$', '`', '\n']) => {
                    word.extend(self.character().filter(|&next| next != '\n'));
                }
                '$' | '`' => return Err(self.error(Problem::Expansion(character))),
                _ => word.push(character),
            }
        }
        Err(unclosed)
    }

    fn character(&mut self) -> Option<char> {
        let character = self.rest.chars().next()?;
        self.eat(&self.rest[..character.len_utf8()]);
        Some(character)
    }

    fn eat(&mut self, prefix: &str) -> bool {
        let Some(rest) = self.rest.strip_prefix(prefix) else {
            return false;
        };
        self.rest = rest;
        self.line += usize::from(prefix.ends_with('\n'));
        true
    }

    fn error(&self, problem: Problem) -> Error {
        Error {
            line: self.line,
            problem,
        }
    }
}

fn ends_word(rest: &str) -> bool {
    rest.chars()
        .next()
        .is_none_or(|c| c.is_whitespace() || "&|;()<>".contains(c))
}
