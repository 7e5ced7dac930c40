from streamsched.cli import main

raise SystemExit(main())
