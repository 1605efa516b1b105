//! minijinja templates that are strict about undefined names, and bounded in work and in output.

mod fuel;
mod output;

use std::collections::BTreeSet;
use std::sync::Arc;

use minijinja::value::Serde;
use minijinja::{AutoEscape, Environment, ErrorKind, State, UndefinedBehavior, Value};
use serde::Serialize;

use self::fuel::{guard_filters, pay_for_text};
use self::output::Output;
use crate::error::{Error, Result};
use crate::hidden_text::spell_out_hidden;

const NAME: &str = "template";
/// One unit pays for an instruction, or for 64 bytes that are built or written.
const FUEL: u64 = 1_000_000;
const HINT_FUEL: u64 = 100_000;
const MAX_OUTPUT_BYTES: usize = 4 << 20;
const MAX_OUTPUT_BYTES_FOR_PEOPLE: usize = 1 << 20;
/// Before a hint is cut. It leaves room for the whitespace that a preview takes out.
const MAX_HINT_BYTES: usize = 64 << 10;
const MAX_HINT_CHARS: usize = 500;

#[derive(Clone)]
pub(crate) struct Template {
    what: String,
    environment: Arc<Environment<'static>>,
    max_bytes: usize,
}

impl Template {
    /// `what` names the template in errors.
    pub fn new(what: String, source: &str) -> Result<Self> {
        let mut environment = Environment::new();
        environment.set_fuel(Some(FUEL));
        environment.set_undefined_behavior(UndefinedBehavior::Strict);
        environment.set_auto_escape_callback(|_| AutoEscape::None);
        guard_filters(&mut environment);
        environment.set_formatter(|out, state, value| {
            pay_for_text(state, value)?;
            minijinja::escape_formatter(out, state, value)
        });
        environment.add_filter("json", json);
        environment.add_function("json", json);
        environment.add_filter("quote", quote);
        environment.add_function("quote", quote);
        environment.add_filter("truncate", |text: &str, length: usize| truncate(text, length));
        match environment.add_template_owned(NAME, source.to_owned()) {
            Ok(()) => {
                Ok(Self { what, environment: Arc::new(environment), max_bytes: MAX_OUTPUT_BYTES })
            }
            Err(error) => Err(Error::invalid(what, error)),
        }
    }

    /// For text that a person reads and may act on: hidden characters in values are spelled out. The
    /// template's own text stays as it is.
    pub fn for_people(mut self) -> Self {
        Arc::make_mut(&mut self.environment).set_formatter(|out, state, value| {
            pay_for_text(state, value)?;
            Ok(out.write_str(&spell_out_hidden(&value.to_string()))?)
        });
        Self { max_bytes: MAX_OUTPUT_BYTES_FOR_PEOPLE, ..self }
    }

    /// For text that is only shown, and is rendered by [`Self::render_hint`].
    pub fn for_hints(mut self) -> Self {
        Arc::make_mut(&mut self.environment).set_fuel(Some(HINT_FUEL));
        Self { max_bytes: MAX_HINT_BYTES, ..self.for_people() }
    }

    /// Checks that the template uses no name but these.
    pub fn check_names(&self, known: &BTreeSet<&str>) -> Result<()> {
        let template = self
            .environment
            .get_template(NAME)
            .map_err(|error| Error::invalid(&self.what, error))?;
        let is_unknown = |name: &String| {
            !known.contains(name.as_str())
                && self.environment.globals().all(|(global, _)| global != name)
        };
        match template.undeclared_variables(false).into_iter().filter(is_unknown).min() {
            Some(name) => Err(Error::invalid(
                &self.what,
                format_args!("it uses {name:?}, which is not one of {known:?}"),
            )),
            None => Ok(()),
        }
    }

    /// All of the text, or an error. It is never cut.
    pub fn render(&self, data: &impl Serialize) -> Result<String> {
        let mut output = Output::new(self.max_bytes);
        let Err(error) = self.write(data, &mut output) else {
            return Ok(output.text().to_owned());
        };
        let reason = if output.is_cut() {
            format!("its text is longer than {} bytes", self.max_bytes)
        } else if error.kind() == ErrorKind::OutOfFuel {
            format!("it takes more than {FUEL} steps to render")
        } else {
            error.to_string()
        };
        Err(Error::invalid(&self.what, reason))
    }

    /// The start of the text, with a mark where it was cut. None if the template fails.
    pub fn render_hint(&self, data: &impl Serialize) -> Option<String> {
        Some(truncate(&self.render_start(data)?, MAX_HINT_CHARS))
    }

    /// As much of the text as the limits allow, with a mark if there would have been more.
    pub fn render_start(&self, data: &impl Serialize) -> Option<String> {
        let mut output = Output::new(self.max_bytes);
        let Err(error) = self.write(data, &mut output) else {
            return Some(output.text().to_owned());
        };
        let met_limit = output.is_cut() || error.kind() == ErrorKind::OutOfFuel;
        if !met_limit || output.text().is_empty() {
            return None;
        }
        Some(format!("{}…", output.text()))
    }

    fn write(&self, data: &impl Serialize, output: &mut Output) -> Result<(), minijinja::Error> {
        self.environment.get_template(NAME)?.render_captured_to(Serde(data), output)?;
        Ok(())
    }
}

fn json(state: &State, value: Value) -> Result<String, minijinja::Error> {
    if value.is_undefined() {
        return Err(ErrorKind::UndefinedError.into());
    }
    pay_for_text(state, &value)?;
    serde_json::to_string(&value)
        .map_err(|error| minijinja::Error::new(ErrorKind::BadSerialization, error.to_string()))
}

/// The value's text as a JSON string.
fn quote(state: &State, value: Value) -> Result<String, minijinja::Error> {
    if value.is_undefined() {
        return Err(ErrorKind::UndefinedError.into());
    }
    pay_for_text(state, &value)?;
    json(state, Value::from(value.to_string()))
}

/// At most `length` characters, the last of which marks a cut.
pub(crate) fn truncate(text: &str, length: usize) -> String {
    match text.chars().nth(length) {
        Some(_) => text.chars().take(length.saturating_sub(1)).chain(['…']).take(length).collect(),
        None => text.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn render(source: &str) -> Result<String> {
        Template::new("test".to_owned(), source)?
            .render(&json!({"name": "<a> \"b\" {{ n }}", "n": 0, "list": [1, null]}))
    }

    #[test]
    fn values_stay_text_and_json_and_quote_escape_them() {
        assert_eq!(render("{{ name }}").unwrap(), "<a> \"b\" {{ n }}");
        assert_eq!(
            render("{{ list | json }} {{ json(name) }} {{ n | quote }}").unwrap(),
            r#"[1,null] "<a> \"b\" {{ n }}" "0""#
        );
        assert_eq!(render("{{ name | truncate(3) }} {{ list | length }}").unwrap(), "<a… 2");
    }

    #[test]
    fn people_get_ordinary_values_as_models_do() {
        let data = json!({"all": [null, true, 1.0, 7, "a\nb", [1, "x"], {"k": null}]});
        let source =
            "{% for it in all %}{{ it }} {{ it | json }} {{ it | quote }}\u{200b}{% endfor %}";
        let template = Template::new("test".to_owned(), source).unwrap();
        let for_models = template.render(&data).unwrap();
        assert_eq!(template.for_people().render(&data).unwrap(), for_models);
    }

    fn template(source: &str) -> Template {
        Template::new("test".to_owned(), source).unwrap()
    }

    #[test]
    fn guarded_filters_work_as_before() {
        for (source, text) in [
            ("{{ ['a', 'b'] | join(', ') | upper }}", "A, B"),
            ("{{ [{'k': 1}, {'k': 2}] | join('-', attribute='k') }}", "1-2"),
            ("{{ ['a', 'b'] | map('title') | reverse | join }}", "BA"),
            ("{{ 'a\nb' | indent(2, first=true) }}", "  a\n  b"),
            ("{{ '%03d' | format(7) | replace('0', '<') | e }}", "&lt;&lt;7"),
        ] {
            assert_eq!(render(source).unwrap(), text);
        }
        assert!(render("{{ typo | upper }}").is_err());
    }

    #[test]
    fn no_argument_makes_a_template_run_away() {
        let data = json!({"n": 100_000, "huge": 1u64 << 40, "text": "x\n".repeat(500_000)});
        for source in [
            "{% for a in range(n) %}{% for b in range(n) %}{% endfor %}{% endfor %}",
            "{% for a in range(n) %}{{ text }}{% endfor %}",
            "{% set kept %}{% for a in range(n) %}{{ text }}{% endfor %}{% endset %}",
            "{% set kept %}{{ [text] * n }}{% endset %}",
            "{% set ns = namespace(s=text) %}{% for a in range(n) %}{% set ns.s = ns.s ~ ns.s %}{% endfor %}",
            "{{ 'x' * huge }}",
            "{{ ('x' * n * 900) | length }}",
            "{{ text | indent(n) }}",
            "{{ text | indent(huge) }}",
            "{{ text | replace('x', text) }}",
            "{{ range(n) | join(text) }}",
            "{{ ([text] * n) | join }}",
            "{{ ([text] * n) | upper }}",
            "{{ ([text] * n) | json }}",
            "{{ quote({'key': [text] * n}) }}",
            "{{ [[text] * n] | map('string') | list }}",
            "{{ [[1] * n] * n }}",
            "{{ [1] | batch(huge, 0) }}",
            "{{ [1] | batch(n, text) }}",
            "{{ [1] | slice(huge) }}",
            "{{ ('%' ~ huge ~ 'd') | format(1) }}",
        ] {
            let error = template(source).render(&data).map(|text| text.len()).unwrap_err();
            let error = error.to_string();
            let names_limit = ["steps", "longer than", "too large"].map(|it| error.contains(it));
            assert!(names_limit.contains(&true), "{source}: {error}");
            let hint = template(source).for_hints().render_hint(&data).unwrap_or_default();
            assert!(hint.chars().count() <= MAX_HINT_CHARS, "{source}");
        }
    }

    #[test]
    fn a_question_is_whole_or_an_error() {
        let question = template("{{ 'x' * n }}").for_people();
        assert_eq!(question.render(&json!({"n": 1 << 20})).unwrap().len(), 1 << 20);
        let error = question.render(&json!({"n": (1 << 20) + 1})).unwrap_err();
        assert!(error.to_string().contains("longer than 1048576 bytes"), "{error}");
    }

    #[test]
    fn a_hint_is_cut_with_a_mark() {
        let hint = |source, n| template(source).for_hints().render_hint(&json!({"n": n}));
        let cut = Some("€".repeat(MAX_HINT_CHARS - 1) + "…");
        assert_eq!(hint("{{ '€' * n }}", 3).as_deref(), Some("€€€"));
        assert_eq!(hint("{{ '€' * n }}", 100_000), cut);
        let loops = "{% for a in range(n) %}{% for b in range(n) %}€{% endfor %}{% endfor %}";
        assert_eq!(hint(loops, 100_000), cut);
        assert_eq!(hint("Reading {{ typo }}", 0), None);
    }

    #[test]
    fn an_undefined_name_is_an_error_wherever_it_stands() {
        for source in [
            "{{ typo }}",
            "{{ typo | json }}",
            "{{ quote(typo) }}",
            "{% if typo %}{% endif %}",
            "{{ n.deeper }}",
        ] {
            assert!(render(source).is_err(), "{source}");
            let for_people = Template::new("test".to_owned(), source).unwrap().for_people();
            assert!(for_people.render(&json!({"n": 0})).is_err(), "{source}");
        }
    }
}
