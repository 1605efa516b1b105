//! Names, and the typed handles that tie a name to its input and output.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::ops::Deref;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smol_str::SmolStr;

/// Text that is cheap to clone: the name of a workflow, an activity, a signal and the like.
#[derive(Clone)]
pub struct Name(SmolStr);

impl Name {
    /// A name that needs no allocation.
    pub const fn new(name: &'static str) -> Self {
        Self(SmolStr::new_static(name))
    }

    /// The text.
    #[inline]
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }
}

impl From<&str> for Name {
    fn from(name: &str) -> Self {
        Self(name.into())
    }
}

impl From<String> for Name {
    fn from(name: String) -> Self {
        name.as_str().into()
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        self.as_str()
    }
}

impl Borrow<str> for Name {
    fn borrow(&self) -> &str {
        self
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for Name {}

impl PartialEq<str> for Name {
    fn eq(&self, other: &str) -> bool {
        self.as_str() == other
    }
}

impl PartialEq<&str> for Name {
    fn eq(&self, other: &&str) -> bool {
        self.as_str() == *other
    }
}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_str().cmp(other)
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.as_str().hash(hasher);
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self.as_str(), f)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self)
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        if input.is_human_readable() {
            String::deserialize(input).map(Self::from)
        } else {
            <&str>::deserialize(input).map(Self::from)
        }
    }
}

macro_rules! typed_name {
    ($(#[$doc:meta])* $handle:ident<$($parameter:ident),+>) => {
        $(#[$doc])*
        ///
        /// Declare it once as a constant, and the compiler checks every use. A plain string is
        /// accepted in its place.
        pub struct $handle<$($parameter),+> {
            pub(crate) name: Name,
            types: PhantomData<fn() -> ($($parameter,)+)>,
        }

        impl<$($parameter),+> $handle<$($parameter),+> {
            /// Ties `name` to the types.
            pub const fn new(name: &'static str) -> Self {
                Self { name: Name::new(name), types: PhantomData }
            }

            /// The name, as the log stores it.
            pub fn name(&self) -> &str {
                &self.name
            }
        }

        impl<$($parameter),+> From<Name> for $handle<$($parameter),+> {
            fn from(name: Name) -> Self {
                Self { name, types: PhantomData }
            }
        }

        impl<$($parameter),+> From<&str> for $handle<$($parameter),+> {
            fn from(name: &str) -> Self {
                Name::from(name).into()
            }
        }

        impl<$($parameter),+> Clone for $handle<$($parameter),+> {
            fn clone(&self) -> Self {
                self.name.clone().into()
            }
        }

        impl<$($parameter),+> fmt::Debug for $handle<$($parameter),+> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_tuple(stringify!($handle)).field(&self.name).finish()
            }
        }
    };
}

typed_name! {
    /// The name of a workflow that takes an `I` and returns an `O`.
    Workflow<I, O>
}

typed_name! {
    /// The name of an activity that takes an `I` and returns an `O`.
    Activity<I, O>
}

typed_name! {
    /// The name of a signal that carries a `T`.
    Signal<T>
}

typed_name! {
    /// The name of a read-only query that takes an `I` and answers with an `O`.
    Query<I, O>
}

typed_name! {
    /// The name of an update that takes an `I` and replies with an `O`.
    Update<I, O>
}
