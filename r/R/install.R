# Finding the program mcmc-engine, and installing it.

# The Pythons that the engine supports. uv fetches one if the machine has none.
PYTHONS <- ">=3.11,<3.14"

find_engine <- function() {
  chosen <- getOption("mcmcengine.command", Sys.getenv("MCMC_ENGINE"))
  if (nzchar(chosen[1])) {
    program <- find_program(path.expand(chosen[1]))
    if (is.na(program)) {
      fail("engine_missing", "There is no program ", chosen[1], ". Correct options(mcmcengine.command), ",
           "or the environment variable MCMC_ENGINE.")
    }
    return(c(program, chosen[-1]))
  }
  program <- find_program(c(in_environment(engine_home(), "mcmc-engine"), usual_places("mcmc-engine")))
  if (is.na(program)) {
    fail("engine_missing", "The program mcmc-engine was not found. Install it with ",
         "install_engine(\"path/to/the/clone\"), or say where it is with ",
         "options(mcmcengine.command = \"path/to/mcmc-engine\").")
  }
  program
}

install_engine <- function(source, extras = character(), quiet = FALSE) {
  if (missing(source) || !is_string(source)) {
    fail("bad_usage", "Say where mcmc-engine is to come from: the folder of a clone, a wheel, or a git+ URL.")
  }
  # A bare name would be looked up on PyPI, where it is not ours.
  if (file.exists(source)) {
    source <- file_url(absolute(source))
  } else if (!grepl("^[a-z+]+://", source)) {
    fail("bad_usage", source, ": there is no such folder or file. Give a clone, a wheel, or a git+ URL.")
  }
  uv <- find_program(usual_places("uv"))
  if (is.na(uv)) {
    fail("uv_missing", "Installing needs the program uv. Get it with `winget install astral-sh.uv` on Windows, ",
         "`brew install uv` on a Mac, or `pip install uv`. Then restart R, and try again.")
  }
  home <- engine_home()
  python <- in_environment(home, "python")
  if (!file.exists(python)) {
    run_uv(uv, c("venv", "--allow-existing", "--python", PYTHONS, home), quiet)
  }
  wanted <- if (length(extras)) paste0("[", paste(extras, collapse = ","), "]") else ""
  requirement <- paste0("mcmc-engine", wanted, " @ ", source)
  run_uv(uv, c("pip", "install", "--python", python, "--compile-bytecode",
               "--reinstall-package", "mcmc-engine", requirement), quiet)
  invisible(in_environment(home, "mcmc-engine"))
}

# In a requirement, a bare path would end at a "#".
file_url <- function(path) {
  escaped <- gsub("%3A", ":", gsub("%2F", "/", utils::URLencode(as_utf8(path), reserved = TRUE, repeated = TRUE)))
  is_on_network <- startsWith(path, "//")
  paste0(if (is_on_network) "file:" else if (startsWith(path, "/")) "file://" else "file:///", escaped)
}

run_uv <- function(uv, arguments, quiet) {
  show <- if (!quiet) function(line, process) message(line)
  result <- processx::run(uv, arguments, error_on_status = FALSE, stderr_line_callback = show,
                          encoding = "UTF-8", windows_hide_window = TRUE)
  if (result$status != 0) {
    fail("install_failed", "uv could not install mcmc-engine:\n", result$stderr)
  }
}

engine_home <- function() {
  file.path(tools::R_user_dir("mcmcengine", "data"), "engine")
}

is_windows <- function() {
  .Platform$OS.type == "windows"
}

executable <- function(name) {
  if (is_windows()) paste0(name, ".exe") else name
}

in_environment <- function(home, name) {
  file.path(home, if (is_windows()) "Scripts" else "bin", executable(name))
}

# RStudio and R.app start without the shell's PATH, so look where the installers put programs too.
usual_places <- function(name) {
  home <- Sys.getenv(if (is_windows()) "USERPROFILE" else "HOME")
  folders <- c(file.path(home, c(".local", ".cargo"), "bin"), "/opt/homebrew/bin", "/usr/local/bin")
  c(name, file.path(folders, executable(name)))
}

# The first that exists, or NA. A bare name is looked up on the PATH.
find_program <- function(candidates) {
  is_bare <- basename(candidates) == candidates
  candidates[is_bare] <- Sys.which(candidates[is_bare])
  found <- candidates[utils::file_test("-f", candidates)]
  if (length(found)) absolute(found[1]) else NA_character_
}

# Only the folder is resolved: a link may have to keep its name, and the file need not exist yet.
absolute <- function(path) {
  path <- path.expand(path)
  if (dir.exists(path)) {
    return(normalizePath(path, winslash = "/"))
  }
  if (dirname(path) == path) {
    return(path)
  }
  file.path(sub("/$", "", absolute(dirname(path))), basename(path))
}

is_string <- function(x) {
  !isS4(x) && is.character(x) && length(x) == 1 && !is.na(x) && nzchar(x)
}
