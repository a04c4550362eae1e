//! The web pages, the logins and GraphQL.

mod browser;
mod directory;
mod graphql;
mod harness;
mod issuers;
mod pages;
mod sessions;
