# Load the code of a user's file, and return a function that calls one of its functions.
# No condition leaves that call, so that errors and warnings reach Python as data.

function(code, name) {
  refuse <- function(...) stop("quit() would end the worker")
  mine <- new.env(parent = list2env(list(quit = refuse, q = refuse), parent = globalenv()))
  set.seed(1, kind = "default", normal.kind = "default", sample.kind = "default")
  suppressMessages(suppressWarnings({
    eval(parse(text = code, encoding = "UTF-8"), mine)
    # A package that only `::` names would otherwise load within the first fit's time.
    tokens <- getParseData(parse(text = code, keep.source = TRUE, encoding = "UTF-8"))
    lapply(unique(tokens$text[tokens$token == "SYMBOL_PACKAGE"]), requireNamespace, quietly = TRUE)
  }))

  # A plain list, with each vector as doubles beside its names.
  flat <- function(x) {
    if (is.list(x) && is.object(x) && !is.data.frame(x)) {
      stop("the result must be list(estimate = ...), not of class ", class(x)[1], call. = FALSE)
    }
    if (is.list(x)) {
      x <- Filter(Negate(is.null), as.list(x))
      if (is.numeric(x[["converged"]])) {
        stop("converged must be TRUE or FALSE. For optim, test convergence == 0", call. = FALSE)
      }
      return(list(TRUE, as.character(names(x)), lapply(unname(x), flat)))
    }
    if (!is.null(x) && !is.numeric(x) && !is.logical(x)) {
      stop("the result may hold only numbers, but it has a ", class(x)[1], call. = FALSE)
    }
    list(FALSE, as.character(names(drop(x))), as.double(x))
  }

  function(seed, data, arguments) {
    warned <- character()
    caller <- list2env(list(data = data), parent = mine) # keeps the data out of error messages
    set.seed(seed, kind = "default", normal.kind = "default", sample.kind = "default")
    before <- globalenv()$.Random.seed
    outcome <- tryCatch(
      withCallingHandlers(
        list("", flat(do.call(name, c(quote(data), arguments), envir = caller))),
        warning = function(condition) {
          warned <<- c(warned, conditionMessage(condition))
          tryInvokeRestart("muffleWarning")
        },
        message = function(condition) tryInvokeRestart("muffleMessage")
      ),
      error = function(condition) {
        call <- conditionCall(condition)
        place <- if (is.null(call)) "R" else paste0(deparse(call[[1]])[1], "()")
        list(paste0("in ", place, ": ", conditionMessage(condition)), NULL)
      }
    )
    c(outcome, list(warned, !identical(before, globalenv()$.Random.seed)))
  }
}
