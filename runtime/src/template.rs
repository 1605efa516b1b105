//! minijinja templates that are strict about undefined names.

use std::collections::BTreeSet;
use std::sync::Arc;

use minijinja::value::Serde;
use minijinja::{AutoEscape, Environment, ErrorKind, UndefinedBehavior, Value};
use serde::Serialize;

use crate::error::{Error, Result};
use crate::hidden_text::spell_out_hidden;

const NAME: &str = "template";

#[derive(Clone)]
pub(crate) struct Template {
    what: String,
    environment: Arc<Environment<'static>>,
}

impl Template {
    /// `what` names the template in errors.
    pub fn new(what: String, source: &str) -> Result<Self> {
        let mut environment = Environment::new();
        environment.set_undefined_behavior(UndefinedBehavior::Strict);
        environment.set_auto_escape_callback(|_| AutoEscape::None);
        environment.add_filter("json", json);
        environment.add_function("json", json);
        environment.add_filter("quote", quote);
        environment.add_function("quote", quote);
        environment.add_filter("truncate", |text: &str, length: usize| truncate(text, length));
        match environment.add_template_owned(NAME, source.to_owned()) {
            Ok(()) => Ok(Self { what, environment: Arc::new(environment) }),
            Err(error) => Err(Error::invalid(what, error)),
        }
    }

    /// For text that a person reads and may act on: hidden characters in values are spelled out. The
    /// template's own text stays as it is.
    pub fn for_people(mut self) -> Self {
        Arc::make_mut(&mut self.environment).set_formatter(|out, _, value| {
            Ok(out.write_str(&spell_out_hidden(&value.to_string()))?)
        });
        self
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

    pub fn render(&self, data: &impl Serialize) -> Result<String> {
        let rendered =
            self.environment.get_template(NAME).and_then(|template| template.render(Serde(data)));
        rendered.map_err(|error| Error::invalid(&self.what, error))
    }
}

fn json(value: Value) -> Result<String, minijinja::Error> {
    if value.is_undefined() {
        return Err(ErrorKind::UndefinedError.into());
    }
    serde_json::to_string(&value)
        .map_err(|error| minijinja::Error::new(ErrorKind::BadSerialization, error.to_string()))
}

/// The value's text as a JSON string.
fn quote(value: Value) -> Result<String, minijinja::Error> {
    if value.is_undefined() { json(value) } else { json(Value::from(value.to_string())) }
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
