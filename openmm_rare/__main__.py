from openmm_rare._cli.commands import main

main()
