from slsdist.launch.cli.main import main

if __name__ == "__main__":
    try:
        main()
    finally:
        # A Ctrl-C that lands in a library's eval, as ANDES makes, marks the interpreter as having left it unhandled.
        # `python -m` then dies by the signal, and loses our exit status. Running any string clears the mark.
        exec("")
