"""`python -m segfcm`, and the command `segfcm`."""

import gc


def main() -> None:
    gc.set_threshold(200_000)  # imports make many objects and no garbage
    from segfcm._cli import app

    app.main()


if __name__ == "__main__":
    main()
