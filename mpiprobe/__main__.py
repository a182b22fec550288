from mpiprobe.cli.main import main

raise SystemExit(main())
