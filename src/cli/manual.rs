//! The manual page and the shell completions, which the package's build asks for.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, CommandFactory};
use clap_complete::Shell;

#[derive(Args)]
pub struct Manual {
    folder: PathBuf,
}

impl Manual {
    pub fn run(self) -> Result<()> {
        let mut command = super::Arguments::command();
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            clap_complete::generate_to(shell, &mut command, "vate", &self.folder)?;
        }
        Ok(clap_mangen::generate_to(super::Arguments::command(), &self.folder)?)
    }
}
