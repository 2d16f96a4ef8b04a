from leafsignd.main import main

main(prog_name="leafsignd")
