fn main() -> std::process::ExitCode {
    anabranch::main()
}
